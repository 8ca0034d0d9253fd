//! What the nodes share about themselves: ids, the heartbeat and past outages.

use std::ops::Range;

use diesel::prelude::*;

use super::connection::{Db, query};
use super::schema::{outages, server_state};
use crate::clock::Time;
use crate::fault::Fault;

impl Db {
    pub(super) fn reserve_ids(&mut self, count: i64) -> Result<Range<i64>, Fault> {
        let next = server_state::next_id;
        let end: i64 = query!(self, |conn| diesel::update(server_state::table)
            .set(next.eq(next + count))
            .returning(next)
            .get_result(conn))?;
        Ok(end - count..end)
    }

    pub(crate) fn heartbeat(&mut self) -> Result<Option<Time>, Fault> {
        query!(self, |conn| server_state::table.select(server_state::heartbeat_at).get_result(conn))
    }

    /// Also the lock under which one node at a time does what must be done once.
    pub(crate) fn lock_heartbeat(&mut self) -> Result<Option<Time>, Fault> {
        let row = server_state::table.select(server_state::heartbeat_at);
        query!(self, |conn| sqlite: row.get_result(conn), postgres: row.for_update().get_result(conn))
    }

    pub(crate) fn set_heartbeat(&mut self, at: Time) -> Result<(), Fault> {
        query!(self, |conn| diesel::update(server_state::table).set(server_state::heartbeat_at.eq(at)).execute(conn))
            .map(drop)
    }

    pub(crate) fn insert_outage(&mut self, outage: Range<Time>) -> Result<(), Fault> {
        let row = (outages::started_at.eq(outage.start), outages::ended_at.eq(outage.end));
        query!(self, |conn| diesel::insert_into(outages::table).values(row).on_conflict_do_nothing().execute(conn))
            .map(drop)
    }

    /// Oldest first.
    pub(crate) fn outages_since(&mut self, since: Time) -> Result<Vec<Range<Time>>, Fault> {
        let recent = outages::table.filter(outages::ended_at.gt(since)).order(outages::started_at);
        let rows: Vec<(Time, Time)> = query!(self, |conn| recent.load(conn))?;
        Ok(rows.into_iter().map(|(start, end)| start..end).collect())
    }

    pub(crate) fn sweep_outages(&mut self, before: Time) -> Result<usize, Fault> {
        query!(self, |conn| diesel::delete(outages::table.filter(outages::ended_at.lt(before))).execute(conn))
    }
}
