//! Backup and restore of the embedded database. A backup is a folder laid out like `data_dir`.

mod restore;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

pub(crate) use restore::{Restored, finish, restore};

use crate::config::{Config, Database};
use crate::crypto::{Key, master_key};
use crate::error::Error;
use crate::{keys, store};

const DATABASE_FILE: &str = "regrant.db";

/// Returns whether the backup holds the master key.
pub(crate) fn create(config: &Config, folder: &Path, with_key: bool) -> Result<bool, Error> {
    let database = embedded(config, "back it up with pg_dump, and keep the master key with the dump")?;
    if !database.exists() {
        return Err(Error::not_found(format!("there is no database at {}; check `data_dir`", database.display())));
    }
    let failed = |error| Error::setup(format!("cannot write the backup to {}: {error}", folder.display()));
    if let Some(file) = existing(folder, &[DATABASE_FILE, master_key::FILE_NAME]).first() {
        return Err(Error::refused(format!("{} exists and was left as it is; name a new folder", file.display())));
    }
    create_private_folder(folder).map_err(failed)?;

    let copy = NamedTempFile::new_in(folder).map_err(failed)?;
    let wrapped = store::copy_database(database, copy.path())?;
    // Read after the copy and tried on it, so that a key rotation in between cannot spoil the backup.
    let key = keys::master_key_of(config, &config.data_dir, &wrapped)?;
    let with_key = with_key && config.master_key.is_none();
    if with_key {
        write_key(&key, folder).map_err(failed)?;
    }
    publish(copy, &folder.join(DATABASE_FILE)).map_err(failed)?;
    Ok(with_key)
}

fn embedded<'a>(config: &'a Config, instead: &str) -> Result<&'a Path, Error> {
    match &config.database {
        Database::Sqlite(path) => Ok(path),
        Database::Postgres(_) => Err(Error::refused(format!("the database is PostgreSQL; {instead}"))),
    }
}

fn existing(folder: &Path, names: &[&str]) -> Vec<PathBuf> {
    names.iter().map(|name| folder.join(name)).filter(|file| file.exists()).collect()
}

fn create_private_folder(folder: &Path) -> io::Result<()> {
    let mut builder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)
}

fn write_key(key: &Key, folder: &Path) -> io::Result<()> {
    let mut file = NamedTempFile::new_in(folder)?;
    writeln!(file, "{}", master_key::to_text(key).expose())?;
    publish(file, &folder.join(master_key::FILE_NAME))
}

/// Durably, whole or not at all, with mode 0600, and over no other file.
fn publish(file: NamedTempFile, path: &Path) -> io::Result<()> {
    file.as_file().sync_all()?;
    file.persist_noclobber(path)?;
    match path.parent().filter(|_| cfg!(unix)) {
        Some(folder) => File::open(folder)?.sync_all(),
        None => Ok(()),
    }
}
