//! The tables that an operator tunes: cleanup, keys, events, webhooks, metrics, logs and TLS.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use super::duration::{self, DAY, MINUTE};
use super::messages::check_endpoint;
use super::problem::{Checked, require};
use crate::crypto::Secret;

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct CleanupSettings {
    #[serde(deserialize_with = "duration::lifetime")]
    pub(crate) interval: Duration,
}

impl Default for CleanupSettings {
    fn default() -> Self {
        Self { interval: MINUTE }
    }
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct KeySettings {
    #[serde(deserialize_with = "duration::lifetime_or_never")]
    pub(crate) rotation_interval: Option<Duration>,
    /// How long a new key is published before it signs.
    #[serde(deserialize_with = "duration::lifetime")]
    pub(crate) publish_ahead: Duration,
}

impl Default for KeySettings {
    fn default() -> Self {
        Self { rotation_interval: Some(DAY * 90), publish_ahead: DAY }
    }
}

impl KeySettings {
    pub(super) fn check(&self) -> Checked {
        let fits = self.rotation_interval.is_none_or(|interval| interval > self.publish_ahead);
        require(fits, "rotation_interval", "it must be longer than `publish_ahead`")
    }
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct EventSettings {
    #[serde(deserialize_with = "duration::lifetime")]
    pub(crate) retention: Duration,
}

impl Default for EventSettings {
    fn default() -> Self {
        Self { retention: DAY * 90 }
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Webhook {
    pub(crate) url: String,
    pub(crate) secret: Secret,
    /// The kinds of event to deliver; all of them when empty.
    #[serde(default)]
    pub(crate) events: Vec<String>,
}

impl Webhook {
    pub(super) fn check(&self) -> Checked {
        check_endpoint(&self.url)
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct MetricsSettings {
    /// A bearer token that opens `/metrics`.
    pub(crate) token: Option<Secret>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct LogSettings {
    pub(crate) format: LogFormat,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TlsSettings {
    pub(crate) certificate_file: PathBuf,
    pub(crate) key_file: PathBuf,
}

impl TlsSettings {
    pub(super) fn resolve(self, base: &Path) -> Checked<Self> {
        Ok(Self { certificate_file: base.join(self.certificate_file), key_file: base.join(self.key_file) })
    }
}
