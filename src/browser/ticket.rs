//! State that travels in a page, sealed. It needs no row, and each tab has its own.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Browsers;
use crate::clock::Time;
use crate::crypto::{Secret, base64url, from_base64url};
use crate::fault::Fault;
use crate::store::User;

const TICKET_LIFETIME: Duration = Duration::from_secs(600);

/// Proof that a user's password was checked a moment ago.
#[derive(Serialize, Deserialize)]
struct Ticket {
    user_id: String,
    security_stamp: String,
    expires_at: Time,
}

impl Browsers {
    /// The result opens only with the same `context`.
    pub(crate) fn seal(&self, context: &str, value: &impl Serialize) -> Result<String, Fault> {
        Ok(base64url(self.keys.sealing.seal(format!("page {context}").as_bytes(), &serde_json::to_vec(value)?)?))
    }

    pub(crate) fn open<T: DeserializeOwned>(&self, context: &str, sealed: &str) -> Option<T> {
        let plain = self.keys.sealing.open(format!("page {context}").as_bytes(), &from_base64url(sealed)?)?;
        serde_json::from_slice(&plain).ok()
    }

    /// What a form must send back. Only the browser that holds the cookie `browser` can know it.
    pub(crate) fn form_token(&self, browser: &Secret) -> String {
        base64url(self.keys.hashing.fingerprint(&["form", browser.expose()]))
    }

    /// It counts only in this browser and for this `purpose`.
    pub(crate) fn issue_ticket(
        &self,
        user: &User,
        browser: &Secret,
        purpose: &str,
        now: Time,
    ) -> Result<String, Fault> {
        let ticket = Ticket {
            user_id: user.id.clone(),
            security_stamp: user.security_stamp.clone(),
            expires_at: now + TICKET_LIFETIME,
        };
        self.seal(&self.ticket_context(browser, purpose), &ticket)
    }

    /// The user of a ticket that still counts.
    pub(crate) async fn ticket_holder(
        &self,
        ticket: &str,
        browser: &Secret,
        purpose: &str,
        now: Time,
    ) -> Result<Option<User>, Fault> {
        let opened = self.open::<Ticket>(&self.ticket_context(browser, purpose), ticket);
        let Some(ticket) = opened.filter(|ticket| now < ticket.expires_at) else {
            return Ok(None);
        };
        Ok(self.identity.user(&ticket.user_id).await?.filter(|user| user.security_stamp == ticket.security_stamp))
    }

    fn ticket_context(&self, browser: &Secret, purpose: &str) -> String {
        format!("ticket {} {purpose}", self.form_token(browser))
    }
}
