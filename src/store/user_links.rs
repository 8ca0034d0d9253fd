//! Accounts that one person has linked.

use diesel::prelude::*;

use super::connection::{Db, query};
use super::schema::user_links::dsl::*;
use super::schema::users;
use super::users::User;
use crate::fault::Fault;

impl Db {
    /// False if they were linked already.
    pub(crate) fn link_users(&mut self, one: &str, other: &str) -> Result<bool, Fault> {
        let mut added = 0;
        for (from, to) in [(one.min(other), one.max(other)), (one.max(other), one.min(other))] {
            let row = (user_id.eq(from), linked_user_id.eq(to));
            added += query!(self, |conn| diesel::insert_into(user_links)
                .values(row)
                .on_conflict_do_nothing()
                .execute(conn))?;
        }
        Ok(added > 0)
    }

    /// False if they were not linked.
    pub(crate) fn unlink_users(&mut self, one: &str, other: &str) -> Result<bool, Fault> {
        let mut removed = 0;
        for link in [(one.min(other), one.max(other)), (one.max(other), one.min(other))] {
            removed += query!(self, |conn| diesel::delete(user_links.find(link)).execute(conn))?;
        }
        Ok(removed > 0)
    }

    pub(crate) fn linked_users(&mut self, user: &str) -> Result<Vec<User>, Fault> {
        let ids = user_links.filter(user_id.eq(user)).select(linked_user_id);
        query!(self, |conn| users::table
            .filter(users::id.eq_any(ids))
            .order((users::tenant, users::normalized_username))
            .load(conn))
    }
}
