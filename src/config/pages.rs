//! `[pages]`: how the pages look, and how long a browser stays signed in.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use super::duration::{self, DAY};
use super::problem::{Checked, require};

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct PageSettings {
    /// Also the sender's name in messages, and the issuer in authenticator apps.
    pub(crate) name: String,
    pub(crate) logo_file: Option<PathBuf>,
    pub(crate) color: String,
    #[serde(deserialize_with = "duration::lifetime")]
    pub(crate) sign_in_lifetime: Duration,
}

impl Default for PageSettings {
    fn default() -> Self {
        Self { name: "Regrant".to_owned(), logo_file: None, color: "#2456d6".to_owned(), sign_in_lifetime: DAY * 14 }
    }
}

impl PageSettings {
    pub(super) fn resolve(mut self, base: &Path) -> Checked<Self> {
        require(
            !self.name.trim().is_empty() && !self.name.contains(char::is_control),
            "name",
            "give a name on one line",
        )?;
        let is_hex = self
            .color
            .strip_prefix('#')
            .is_some_and(|hex| hex.len() == 6 && hex.bytes().all(|b| b.is_ascii_hexdigit()));
        require(is_hex, "color", "write it as \"#2456d6\"")?;
        self.logo_file = self.logo_file.map(|file| base.join(file));
        Ok(self)
    }
}
