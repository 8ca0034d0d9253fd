//! Mail and SMS: queued in the transaction that causes them, and sent from the queue.

mod notice;

pub(crate) use notice::{Channel, Notice, Topic};
