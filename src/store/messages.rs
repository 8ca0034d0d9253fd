//! The queue of sealed mail and SMS.

use diesel::prelude::*;

use super::connection::{Db, query};
use super::schema::messages::dsl::*;
use crate::clock::Time;
use crate::fault::Fault;

impl Db {
    pub(crate) fn queue_message(
        &mut self,
        user: &str,
        token: Option<i64>,
        content: &[u8],
        now: Time,
    ) -> Result<(), Fault> {
        let row = (
            user_id.eq(user),
            identity_token_id.eq(token),
            sealed.eq(content),
            created_at.eq(now),
            attempts.eq(0),
            next_attempt_at.eq(now),
        );
        query!(self, |conn| diesel::insert_into(messages).values(row).execute(conn)).map(drop)
    }
}
