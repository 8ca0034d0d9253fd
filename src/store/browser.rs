//! The queries of browser and device sign-ins.

use diesel::prelude::*;

use super::connection::{Db, query};
use super::families::Family;
use super::schema::families;
use crate::clock::Time;
use crate::fault::Fault;
use crate::origin::Origin;

impl Db {
    /// Writes over a row that `lock_family` returned in this transaction.
    pub(crate) fn replace_family(&mut self, family: &Family) -> Result<(), Fault> {
        query!(self, |conn| diesel::update(families::table.find(family.id)).set(family).execute(conn)).map(drop)
    }

    pub(crate) fn record_use(&mut self, family: i64, origin: &Origin, now: Time) -> Result<(), Fault> {
        let used = (families::used_at.eq(now), families::origin.eq(origin));
        query!(self, |conn| diesel::update(families::table.find(family)).set(used).execute(conn)).map(drop)
    }
}
