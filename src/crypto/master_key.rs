//! The master key as text and as a file.

use std::io::{self, Write};
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};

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

/// Makes the file with mode 0600, whole or not at all. If another process got
/// there first, its key is the one returned.
pub(crate) fn create(path: &Path) -> io::Result<Key> {
    let directory = path.parent().unwrap_or(Path::new("."));
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    writeln!(file, "{}", to_text(&Key::random()).expose())?;
    file.as_file().sync_all()?;
    match file.persist_noclobber(path) {
        Err(failure) if failure.error.kind() != io::ErrorKind::AlreadyExists => return Err(failure.error),
        _ => {}
    }
    #[cfg(unix)]
    std::fs::File::open(directory)?.sync_all()?;
    read(path)?.ok_or_else(|| io::ErrorKind::NotFound.into())
}
