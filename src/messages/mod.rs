//! Mail and SMS: queued in the transaction that causes them, and sent from the queue.

mod delivery;
mod mail;
mod notice;
mod outbox;
mod sender;
mod sms;
mod wording;

pub(crate) use delivery::Delivery;
pub(crate) use notice::Notice;
pub use notice::{Channel, Topic};
pub use sender::{DefaultMessageSender, Message, MessageSender, SendError};
