//! `[pages]`: how the pages look, and how long a browser stays signed in.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use super::duration::{self, DAY};
use super::problem::{Checked, Problem, require};

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct PageSettings {
    /// Also the sender's name in messages, and the issuer in authenticator apps.
    pub(crate) name: String,
    logo_file: Option<PathBuf>,
    #[serde(skip)]
    pub(crate) logo: Option<Logo>,
    pub(crate) color: String,
    #[serde(deserialize_with = "duration::lifetime")]
    pub(crate) sign_in_lifetime: Duration,
}

#[derive(Debug)]
pub(crate) struct Logo {
    pub(crate) media_type: &'static str,
    pub(crate) bytes: Vec<u8>,
}

impl Logo {
    fn read(path: &Path) -> Checked<Self> {
        let media_type = match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some("svg") => "image/svg+xml",
            Some("png") => "image/png",
            Some("jpg" | "jpeg") => "image/jpeg",
            Some("webp") => "image/webp",
            _ => return Err(Problem::new("logo_file", "name a .svg, .png, .jpg or .webp file")),
        };
        let bytes = std::fs::read(path)
            .map_err(|error| Problem::new("logo_file", format!("cannot read {}: {error}", path.display())))?;
        require(bytes.len() <= 1 << 20, "logo_file", "it is larger than 1 MiB; use a smaller image")?;
        Ok(Self { media_type, bytes })
    }
}

impl Default for PageSettings {
    fn default() -> Self {
        Self {
            name: "Regrant".to_owned(),
            logo_file: None,
            logo: None,
            color: "#2456d6".to_owned(),
            sign_in_lifetime: DAY * 14,
        }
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
        self.logo = self.logo_file.as_ref().map(|file| Logo::read(&base.join(file))).transpose()?;
        Ok(self)
    }
}
