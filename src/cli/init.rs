//! `regrant init`.

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::path::Path;

use super::output::say;
use crate::config::SECRET_IN_EXAMPLE;
use crate::crypto::Secret;
use crate::error::Error;

const EXAMPLE: &str = include_str!("../../config/regrant.example.toml");

pub(super) fn run(file: &Path) -> Result<(), Error> {
    let text = EXAMPLE.replace(SECRET_IN_EXAMPLE, Secret::alphanumeric().expose());
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let name = file.display();
    options.write(true).create_new(true).open(file).and_then(|mut file| file.write_all(text.as_bytes())).map_err(
        |error| match error.kind() {
            ErrorKind::AlreadyExists => Error::refused(format!(
                "{name} exists and was left as it is; remove it, or name another file with --config"
            )),
            _ => Error::setup(format!("cannot write {name}: {error}")),
        },
    )?;
    say(format!(
        "Wrote {name}, with the client \"app\" and its secret. Next:\n  regrant user add you@example.com --password-stdin --confirmed\n  regrant serve"
    ))
}
