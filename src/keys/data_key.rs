//! Finds the master key, and opens the database's data key with it.

use std::path::Path;

use crate::config::Config;
use crate::crypto::{Key, Secret, master_key};
use crate::error::Error;
use crate::fault::Fault;
use crate::store::Store;

const CONTEXT: &[u8] = b"data key";

/// A master key is only ever made for a database that has no data key yet.
pub(super) async fn open(config: &Config, store: &Store) -> Result<Key, Error> {
    let file = config.data_dir.join(master_key::FILE_NAME);
    let mut master = match &config.master_key {
        Some(text) => Some(from_variable("REGRANT_MASTER_KEY", text)?),
        None => master_key::read(&file).map_err(|error| unusable(&file, &error))?,
    };
    let previous = config
        .previous_master_key
        .as_ref()
        .map(|text| from_variable("REGRANT_PREVIOUS_MASTER_KEY", text))
        .transpose()?;

    let mut wrapped = store.read(|db| db.wrapped_data_key()).await?;
    if wrapped.is_none() {
        let key = match master {
            Some(key) => key,
            None => config
                .create_data_dir()
                .and_then(|()| master_key::create(&file).map_err(|error| unusable(&file, &error)))?,
        };
        let offer = key.seal(CONTEXT, Key::random().expose()).map_err(Fault::from)?;
        wrapped = store.write(move |db| db.offer_data_key(&offer).and_then(|()| db.wrapped_data_key())).await?;
        master = Some(key);
    }
    // Another node that shares the folder may have made the file a moment ago.
    let master = master.or_else(|| master_key::read(&file).ok().flatten()).ok_or_else(|| {
        Error::setup(format!(
            "the master key is missing: this database was made with one. Restore {} from a backup or another node, or set REGRANT_MASTER_KEY",
            file.display()
        ))
    })?;
    let unwrap = |key: &Key| Key::from_bytes(&key.open(CONTEXT, wrapped.as_deref()?)?);
    unwrap(&master).or_else(|| previous.as_ref().and_then(unwrap)).ok_or_else(|| {
        let source =
            if config.master_key.is_some() { "REGRANT_MASTER_KEY".to_owned() } else { file.display().to_string() };
        Error::setup(format!(
            "the master key in {source} is not this database's. Use the key that the database was made with"
        ))
    })
}

fn from_variable(name: &str, text: &Secret) -> Result<Key, Error> {
    master_key::parse(text.expose()).ok_or_else(|| {
        Error::setup(format!(
            "{name} is no master key: it must be 32 bytes in base64, as from `openssl rand -base64 32`"
        ))
    })
}

fn unusable(file: &Path, error: &std::io::Error) -> Error {
    Error::setup(format!("cannot use the master key in {}: {error}", file.display()))
}
