//! Brings a database up to this binary's schema, safely when several nodes start together.

use diesel::backend::Backend as DieselBackend;
use diesel::connection::SimpleConnection;
use diesel::migration::MigrationSource;
use diesel_migrations::{EmbeddedMigrations, MigrationHarness, embed_migrations};

use super::connection::{Backend, Db};
use crate::error::Error;

pub(super) const SQLITE: EmbeddedMigrations = embed_migrations!("migrations/sqlite");
pub(super) const POSTGRES: EmbeddedMigrations = embed_migrations!("migrations/postgres");

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// Takes the connection, because closing it is what releases PostgreSQL's lock.
pub(super) fn migrate(mut db: Db) -> Result<(), Error> {
    let result = match &mut db.backend {
        Backend::Sqlite(conn) => {
            conn.batch_execute("PRAGMA busy_timeout = 60000").map_err(Failure::from).and_then(|()| {
                // Looking needs no lock, so a command starts at once beside a busy server.
                if conn.has_pending_migration(SQLITE).unwrap_or(true) {
                    conn.immediate_transaction(|conn| run_pending(conn, SQLITE))
                } else {
                    run_pending(conn, SQLITE)
                }
            })
        }
        Backend::Postgres(conn) => conn
            .batch_execute("SET lock_timeout = 0; SELECT pg_advisory_lock(hashtext('regrant ' || current_schema()))")
            .map_err(Failure::from)
            .and_then(|()| run_pending(conn, POSTGRES)),
    };
    result.map_err(|cause| Error::setup(format!("cannot prepare the database: {cause}")))
}

fn run_pending<DB: DieselBackend>(
    conn: &mut impl MigrationHarness<DB>,
    source: EmbeddedMigrations,
) -> Result<(), Failure> {
    let known = MigrationSource::<DB>::migrations(&source)?;
    let is_known = |version: &_| known.iter().any(|migration| migration.name().version() == *version);
    if let Some(version) = conn.applied_migrations()?.into_iter().find(|version| !is_known(version)) {
        return Err(format!("it has migration {version}, from a newer Regrant; upgrade this binary").into());
    }
    conn.run_pending_migrations(source).map(drop)
}
