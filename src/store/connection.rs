//! One connection to either database, and pools of them.

use std::time::{Duration, Instant};

use diesel::connection::SimpleConnection;
use diesel::{Connection, PgConnection, QueryResult, SqliteConnection};

use crate::config::Database;
use crate::fault::Fault;

/// How long a write waits for another process to release SQLite's lock.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

/// The length of SQLite's log at which the writer checkpoints it, however much is left to copy: 198 MB.
pub(super) const LOG_PAGES: i64 = 48_000;
/// A log that has grown well past that, as during a backup, is cut back to this when it starts over.
const KEPT_LOG_BYTES: i64 = LOG_PAGES * 5000;

pub(super) enum Backend {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
}

/// Every query is a method of this type, in the file of its table.
pub(crate) struct Db {
    pub(super) backend: Backend,
    pub(super) failed: bool,
    returned_at: Instant,
}

/// Runs one query, written once, on whichever database this is. The second
/// form is for the few queries in which they differ.
macro_rules! query {
    ($db:expr, |$conn:ident| $query:expr) => {
        $crate::store::connection::query!($db, |$conn| sqlite: $query, postgres: $query)
    };
    ($db:expr, |$conn:ident| sqlite: $sqlite:expr, postgres: $postgres:expr) => {{
        let result = match &mut $db.backend {
            $crate::store::connection::Backend::Sqlite($conn) => $sqlite,
            $crate::store::connection::Backend::Postgres($conn) => $postgres,
        };
        $db.checked(result)
    }};
}

pub(super) use query;

impl Db {
    pub(super) fn checked<T>(&mut self, result: QueryResult<T>) -> Result<T, Fault> {
        result.map_err(|error| {
            self.failed = true;
            storage_fault(error)
        })
    }

    pub(super) fn execute(&mut self, sql: &str) -> Result<(), Fault> {
        query!(self, |conn| conn.batch_execute(sql))
    }

    pub(super) fn begin(&mut self) -> Result<(), Fault> {
        query!(self, |conn| sqlite: patiently(|| conn.batch_execute("BEGIN IMMEDIATE")), postgres: conn.batch_execute("BEGIN"))
    }
}

pub(super) fn storage_fault(error: impl ToString) -> Fault {
    Fault::Storage(error.to_string().split_whitespace().collect::<Vec<_>>().join(" "))
}

/// SQLite's own back-off polls too rarely to find the gaps between a busy server's commits.
pub(super) fn patiently<T>(mut attempt: impl FnMut() -> QueryResult<T>) -> QueryResult<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(error) if error.to_string().contains("database is locked") && started.elapsed() < LOCK_PATIENCE => {
                std::thread::sleep(Duration::from_micros(200));
            }
            result => return result,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Read,
    Write,
}

pub(super) struct Connector {
    pub(super) database: Database,
    pub(super) access: Access,
}

pub(super) type Pool = r2d2::Pool<Connector>;

impl Connector {
    pub(super) fn pool(self, size: u32) -> Pool {
        Pool::builder()
            .max_size(size)
            .min_idle(Some(0))
            .connection_timeout(Duration::from_secs(2))
            .max_lifetime(None)
            .idle_timeout(None)
            .error_handler(Box::new(r2d2::NopErrorHandler))
            .build_unchecked(self)
    }

    pub(super) fn open(&self) -> Result<Db, Fault> {
        let backend = match &self.database {
            Database::Sqlite(path) => Backend::Sqlite(open_sqlite(&path.to_string_lossy(), self.access)?),
            Database::Postgres(url) => Backend::Postgres(open_postgres(url.expose())?),
        };
        Ok(Db { backend, failed: false, returned_at: Instant::now() })
    }
}

fn open_sqlite(path: &str, access: Access) -> Result<SqliteConnection, Fault> {
    let mut conn = SqliteConnection::establish(path).map_err(storage_fault)?;
    let settings = match access {
        Access::Read => "PRAGMA busy_timeout = 1000; PRAGMA query_only = ON; PRAGMA cache_size = -1024;",
        Access::Write => &format!(
            "PRAGMA busy_timeout = 1; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
             PRAGMA foreign_keys = ON; PRAGMA temp_store = MEMORY; PRAGMA cache_size = -4096;
             PRAGMA wal_autocheckpoint = {LOG_PAGES}; PRAGMA journal_size_limit = {KEPT_LOG_BYTES};"
        ),
    };
    patiently(|| conn.batch_execute(settings)).map_err(storage_fault)?;
    Ok(conn)
}

/// Every query here is an index look-up, and its plan outlives the table's size at the time it was made.
/// Without statistics, as after a restore, the planner would start parallel workers for each one.
const POSTGRES_SETTINGS: &str = "
    SET client_min_messages = warning;
    SET default_transaction_isolation = 'read committed';
    SET lock_timeout = '3s';
    SET idle_in_transaction_session_timeout = '10s';
    SET plan_cache_mode = force_generic_plan;
    SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off;
    SET jit = off; SET max_parallel_workers_per_gather = 0;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';";

fn open_postgres(url: &str) -> Result<PgConnection, Fault> {
    let mut full = url.to_owned();
    // Without these, a server that vanished from the network holds a thread for many minutes.
    for (name, value) in [("connect_timeout", "3"), ("tcp_user_timeout", "10000"), ("keepalives_idle", "10")] {
        if !url.contains(name) {
            full = format!("{full}{}{name}={value}", if full.contains('?') { '&' } else { '?' });
        }
    }
    let mut conn =
        PgConnection::establish(&full).map_err(|error| storage_fault(without_password(&error.to_string(), url)))?;
    conn.batch_execute(POSTGRES_SETTINGS).map_err(storage_fault)?;
    Ok(conn)
}

/// libpq quotes the parts of a URL that it cannot read, and a password with a stray `@` or `/` is such a part.
fn without_password(message: &str, url: &str) -> String {
    let in_authority = url.rsplit_once('@').and_then(|(before, _)| before.splitn(3, ':').nth(2));
    let in_query = url.split_once("password=").and_then(|(_, after)| after.split('&').next());
    in_authority
        .into_iter()
        .chain(in_query)
        .flat_map(|password| password.split(['@', '/', '?']))
        .filter(|part| !part.is_empty())
        .fold(message.to_owned(), |message, part| message.replace(part, "***"))
}

impl r2d2::ManageConnection for Connector {
    type Connection = Db;
    type Error = Fault;

    fn connect(&self) -> Result<Db, Fault> {
        self.open()
    }

    /// A ping costs a round trip, so only a connection that has sat idle gets one.
    fn is_valid(&self, db: &mut Db) -> Result<(), Fault> {
        match db.backend {
            Backend::Postgres(_) if db.returned_at.elapsed() > Duration::from_millis(100) => db.execute("SELECT 1"),
            _ => Ok(()),
        }
    }

    fn has_broken(&self, db: &mut Db) -> bool {
        db.returned_at = Instant::now();
        db.failed
    }
}
