//! SMS: a JSON document, posted to the configured endpoint.

use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use reqwest::{Client, StatusCode, redirect};
use serde_json::json;

use super::outbox::Outbox;
use super::{Message, SendError};
use crate::config::SmsSettings;
use crate::crypto::Secret;
use crate::error::Error;

pub(super) enum SmsEndpoint {
    Http { client: Client, url: Secret },
    Outbox(Outbox),
}

impl SmsEndpoint {
    pub(super) fn new(settings: &SmsSettings, outbox: Outbox) -> Result<Self, Error> {
        let Some(url) = settings.url.clone() else {
            return Ok(Self::Outbox(outbox));
        };
        let mut headers = HeaderMap::new();
        if let Some(authorization) = &settings.authorization {
            let mut value = HeaderValue::from_str(authorization.expose())
                .map_err(|_| Error::setup("sms.authorization: give a header's value, on one line"))?;
            value.set_sensitive(true);
            headers.insert(AUTHORIZATION, value);
        }
        let mut client = Client::builder().default_headers(headers).redirect(redirect::Policy::none());
        if url.expose().starts_with("http:") {
            // It is on loopback: a proxy would read the codes, and no certificate is needed.
            client = client.no_proxy().tls_certs_only([]);
        }
        Ok(Self::Http { client: client.build().map_err(|error| Error::setup(format!("sms.url: {error}")))?, url })
    }

    pub(super) async fn send(&self, message: Message) -> Result<(), SendError> {
        let Message { id, to, text, topic, user_id, tenant, token, .. } = message;
        let body = json!({
            "id": id, "to": to, "text": text, "code": token, "topic": topic, "user_id": user_id, "tenant": tenant,
        });
        let (client, url) = match self {
            Self::Http { client, url } => (client, url),
            Self::Outbox(outbox) => return outbox.put(&id, "json", format!("{body:#}\n").into_bytes()).await,
        };
        // The URL may hold a key.
        let unreachable = |error: reqwest::Error| SendError::Unavailable(format!("sms.url: {:?}", error.without_url()));
        let status = client.post(url.expose()).json(&body).send().await.map_err(unreachable)?.status();
        let cause = format!("sms.url answered {status}");
        match status {
            _ if status.is_success() => Ok(()),
            StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY => Err(SendError::Rejected(cause)),
            _ => Err(SendError::Unavailable(cause)),
        }
    }
}
