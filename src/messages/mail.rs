//! Mail: a MIME message with a text and an HTML part, over SMTP.

use lettre::address::{Address, Envelope};
use lettre::message::header::{ContentTransferEncoding, HeaderName, HeaderValue};
use lettre::message::{Body, Mailbox, MultiPart, SinglePart};
use lettre::transport::smtp;
use lettre::{AsyncSmtpTransport, AsyncTransport, Tokio1Executor};

use super::outbox::Outbox;
use super::{Message, SendError};
use crate::config::Config;
use crate::error::Error;

/// RFC 5322 section 2.1.1.
const MAX_LINE_BYTES: usize = 998;

pub(super) struct Mailer {
    from: Mailbox,
    smtp: Option<AsyncSmtpTransport<Tokio1Executor>>,
    outbox: Outbox,
}

impl Mailer {
    pub(super) fn new(config: &Config, outbox: Outbox) -> Result<Self, Error> {
        let mut from: Mailbox =
            config.mail.from.parse().map_err(|error| Error::setup(format!("mail.from: {error}")))?;
        from.name.get_or_insert_with(|| config.pages.name.clone());
        let smtp = config
            .mail
            .transport_url()
            .map(|url| AsyncSmtpTransport::<Tokio1Executor>::from_url(url.expose()))
            .transpose()
            .map_err(|error| Error::setup(format!("mail.smtp_url: {error}; are CA certificates installed?")))?;
        Ok(Self { from, smtp: smtp.map(|builder| builder.build()), outbox })
    }

    pub(super) async fn send(&self, message: Message) -> Result<(), SendError> {
        let id = message.id.clone();
        let mail =
            self.compose(message).map_err(|error| SendError::Rejected(format!("it is no valid mail: {error}")))?;
        match &self.smtp {
            Some(smtp) => smtp.send(mail).await.map(drop).map_err(|error| judge(&error)),
            None => self.outbox.put(&id, "eml", mail.formatted()).await,
        }
    }

    fn compose(&self, message: Message) -> Result<lettre::Message, Box<dyn std::error::Error>> {
        // RFC 3834 section 5: no out-of-office replies.
        let automatic = HeaderValue::new(HeaderName::new_from_ascii_str("Auto-Submitted"), "auto-generated".to_owned());
        let to = with_ascii_domain(message.to.parse()?)?;
        // lettre would make an encoded word of an address that is not ASCII, which RFC 2047 section 5 forbids.
        let to_header = HeaderValue::dangerous_new_pre_encoded(
            HeaderName::new_from_ascii_str("To"),
            to.to_string(),
            to.to_string(),
        );
        let mail = lettre::Message::builder()
            .envelope(Envelope::new(Some(self.from.email.clone()), vec![to])?)
            .from(self.from.clone())
            .raw_header(to_header)
            .subject(message.subject)
            .message_id(Some(format!("<{}@{}>", message.id, self.from.email.domain())))
            .raw_header(automatic);
        let text = SinglePart::plain(unfolded(message.text));
        Ok(match message.html {
            Some(html) => mail.multipart(MultiPart::alternative().singlepart(text).singlepart(SinglePart::html(html))),
            None => mail.singlepart(text),
        }?)
    }
}

/// So only an address whose local part is not ASCII needs a server with SMTPUTF8 (RFC 6531).
fn with_ascii_domain(address: Address) -> Result<Address, Box<dyn std::error::Error>> {
    if address.domain().is_ascii() {
        return Ok(address);
    }
    Ok(Address::new(address.user(), url::Host::parse(address.domain())?.to_string())?)
}

/// Quoted-printable would fold a long link, which could then not be copied from the file.
fn unfolded(text: String) -> Body {
    let is_plain = |line: &str| line.len() <= MAX_LINE_BYTES && line.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    if !text.lines().all(is_plain) {
        return Body::new(text);
    }
    let lines = text.lines().flat_map(|line| [line, "\r\n"]).collect::<String>();
    Body::dangerous_pre_encoded(lines.into_bytes(), ContentTransferEncoding::SevenBit)
}

/// Only "no such mailbox" is final (RFC 5321 section 4.2.3). A refused password or
/// relay (5.7.x, RFC 3463) is the operator's to mend, and the mail waits for that.
fn judge(error: &smtp::Error) -> SendError {
    let cause = format!("SMTP: {}", error.to_string().escape_debug());
    match error.status().map(u16::from) {
        Some(550 | 551 | 553) if !cause.contains("5.7.") => SendError::Rejected(cause),
        _ => SendError::Unavailable(cause),
    }
}
