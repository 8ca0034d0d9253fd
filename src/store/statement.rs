//! Hand-written SQL that stays prepared. Diesel prepares every `UPDATE` and
//! `sql_query` anew, which the hot path cannot afford.

use diesel::backend::Backend;
use diesel::pg::Pg;
use diesel::query_builder::{AstPass, Query, QueryFragment, QueryId};
use diesel::serialize::ToSql;
use diesel::sql_types::{BigInt, HasSqlType};
use diesel::{Connection, PgConnection, QueryResult, RunQueryDsl};

/// A value and its SQL type, for either database or for one.
pub(super) struct Bind<ST, T>(T, std::marker::PhantomData<ST>);

pub(super) fn bind<ST, T>(value: T) -> Bind<ST, T> {
    Bind(value, std::marker::PhantomData)
}

impl<ST, T: ToSql<ST, DB>, DB: Backend + HasSqlType<ST>> QueryFragment<DB> for Bind<ST, T> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        out.push_bind_param::<ST, T>(&self.0)
    }
}

/// Rows, if any, are one `BIGINT`.
struct Statement<'a, DB: Backend> {
    /// The SQL between the binds. Diesel walks a statement four times, so it is split once.
    pieces: Vec<&'static str>,
    binds: &'a [&'a dyn QueryFragment<DB>],
}

/// `sql` has a `?` for each of `binds`. Returns the number of rows changed.
pub(super) fn execute<C: Connection>(
    conn: &mut C,
    sql: &'static str,
    binds: &[&dyn QueryFragment<C::Backend>],
) -> QueryResult<usize> {
    conn.execute_returning_count(&Statement { pieces: sql.split('?').collect(), binds })
}

pub(super) fn load(
    conn: &mut PgConnection,
    sql: &'static str,
    binds: &[&dyn QueryFragment<Pg>],
) -> QueryResult<Vec<i64>> {
    Statement { pieces: sql.split('?').collect(), binds }.load(conn)
}

impl<DB: Backend> QueryFragment<DB> for Statement<'_, DB> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        let mut binds = self.binds.iter();
        for text in &self.pieces {
            out.push_sql(text);
            if let Some(bind) = binds.next() {
                bind.walk_ast(out.reborrow())?;
            }
        }
        Ok(())
    }
}

impl<DB: Backend> QueryId for Statement<'_, DB> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl<DB: Backend> Query for Statement<'_, DB> {
    type SqlType = BigInt;
}

impl RunQueryDsl<PgConnection> for Statement<'_, Pg> {}
