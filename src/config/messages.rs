//! `[mail]` and `[sms]`.

use std::borrow::Cow;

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
            let known = |(key, value): (Cow<str>, Cow<str>)| {
                key == "tls" && matches!(&*value, "required" | "opportunistic" | "none")
            };
            let is_plain = Url::parse(url.expose()).is_ok_and(|url| url.query_pairs().all(known));
            require(is_plain, "smtp_url", "its only option is ?tls=required, opportunistic or none")?;
        }
        if let Some(template) = &self.link_template {
            let usable = template.contains("{token}") && Url::parse(template).is_ok();
            require(usable, "link_template", "it must be an absolute URL that holds {token}")?;
            let known = ["{token}", "{topic}", "{user_id}", "{email}", "{tenant}"];
            let rest = known.iter().fold(template.clone(), |rest, name| rest.replace(name, ""));
            let mend = format!("it can hold {}, and no other braces or spaces", known.join(", "));
            require(!rest.contains(['{', '}', ' ', '\n']), "link_template", mend)?;
        }
        Ok(())
    }

    /// `smtp_url` for lettre, which would send a password and every link in the clear unless told otherwise.
    pub(crate) fn transport_url(&self) -> Option<Secret> {
        let mut url = Url::parse(self.smtp_url.as_ref()?.expose()).ok()?;
        // Only for schemes like http does `Url` recognise an IP address as one.
        let is_local = Url::parse(&format!("http://{}", url.host_str()?)).is_ok_and(|host| is_loopback(&host));
        match url.query() {
            Some("tls=none") => url.set_query(None),
            None if !is_local => url.set_query(Some("tls=required")),
            _ => {}
        }
        Some(Secret::new(url))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn smtp_needs_starttls_beyond_loopback_unless_it_is_turned_off() {
        for (written, used) in [
            ("smtp://u:p@mail.example.test", "smtp://u:p@mail.example.test?tls=required"),
            ("smtp://mail.example.test:25?tls=none", "smtp://mail.example.test:25"),
            ("smtp://127.0.0.1:2525", "smtp://127.0.0.1:2525"),
            ("smtp://localhost?tls=required", "smtp://localhost?tls=required"),
        ] {
            let settings = MailSettings { smtp_url: Some(Secret::new(written)), ..MailSettings::default() };
            assert_eq!(settings.transport_url().unwrap().expose(), used);
        }
    }
}
