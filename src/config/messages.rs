//! `[mail]` and `[sms]`.

use lettre::message::Mailbox;
use serde::Deserialize;
use url::Url;

use super::problem::{Checked, require};
use super::server::is_loopback;
use crate::crypto::Secret;

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct MailSettings {
    pub(crate) smtp_url: Option<Secret>,
    pub(crate) from: String,
    pub(crate) link_template: Option<String>,
    pub(crate) notify_on_replay: bool,
}

impl Default for MailSettings {
    fn default() -> Self {
        Self { smtp_url: None, from: "regrant@localhost".to_owned(), link_template: None, notify_on_replay: false }
    }
}

impl MailSettings {
    pub(super) fn check(&self) -> Checked {
        let mend = "write it as \"id@example.com\" or \"Example <id@example.com>\"";
        require(self.from.parse::<Mailbox>().is_ok(), "from", mend)?;
        if let Some(url) = &self.smtp_url {
            let is_smtp =
                Url::parse(url.expose()).is_ok_and(|url| matches!(url.scheme(), "smtp" | "smtps") && url.has_host());
            require(is_smtp, "smtp_url", "write it as \"smtps://user:password@mail.example.com\"")?;
        }
        if let Some(template) = &self.link_template {
            let usable = template.contains("{token}") && Url::parse(template).is_ok();
            require(usable, "link_template", "it must be an absolute URL that holds {token}")?;
        }
        Ok(())
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct SmsSettings {
    pub(crate) url: Option<Secret>,
    /// The value of the `Authorization` header.
    pub(crate) authorization: Option<Secret>,
}

impl SmsSettings {
    pub(super) fn check(&self) -> Checked {
        match &self.url {
            Some(url) => check_endpoint(url.expose()),
            None => require(self.authorization.is_none(), "authorization", "add `url`, or remove this key"),
        }
    }
}

/// For a `url` key that the server posts secrets to.
pub(super) fn check_endpoint(url: &str) -> Checked {
    let private =
        Url::parse(url).is_ok_and(|url| url.scheme() == "https" || (url.scheme() == "http" && is_loopback(&url)));
    require(private, "url", "it must be an https URL, or http on a loopback host")
}
