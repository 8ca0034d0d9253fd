//! The master key as text and as a file.

use std::io::{self, Write};
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use tempfile::NamedTempFile;

use super::{Key, Secret, from_base64url};

pub(crate) const FILE_NAME: &str = "master.key";

/// Reads 32 bytes in either base64 alphabet, padded or not.
pub(crate) fn parse(text: &str) -> Option<Key> {
    let url_safe = Secret::new(text.trim().trim_end_matches('=').replace('+', "-").replace('/', "_"));
    Key::from_bytes(&from_base64url(url_safe.expose())?)
}

pub(crate) fn to_text(key: &Key) -> Secret {
    Secret::new(BASE64_STANDARD.encode(key.expose()))
}

pub(crate) fn read(path: &Path) -> io::Result<Option<Key>> {
    match std::fs::read_to_string(path).map(Secret::new) {
        Ok(text) => parse(text.expose())
            .map(Some)
            .ok_or_else(|| io::Error::other("it does not hold 32 bytes in base64; restore it from a backup")),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// Makes the file with a new key. If another process got there first, its key is the one returned.
pub(crate) fn create(path: &Path) -> io::Result<Key> {
    match write(path, &Key::random()) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => read(path)?.ok_or_else(|| io::ErrorKind::NotFound.into()),
    }
}

pub(crate) fn write(path: &Path, key: &Key) -> io::Result<()> {
    let mut file = NamedTempFile::new_in(path.parent().unwrap_or(Path::new(".")))?;
    writeln!(file, "{}", to_text(key).expose())?;
    publish(file, path)
}

/// Gives a file its name: durably, whole or not at all, with mode 0600, and over no other file.
pub(crate) fn publish(file: NamedTempFile, path: &Path) -> io::Result<()> {
    file.as_file().sync_all()?;
    let named = file.persist_noclobber(path).map(drop).map_err(io::Error::from);
    // Also where another process was first: its file is about to be relied on.
    #[cfg(unix)]
    std::fs::File::open(path.parent().unwrap_or(Path::new(".")))?.sync_all()?;
    named
}
