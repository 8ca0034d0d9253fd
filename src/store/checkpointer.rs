//! Copies most of SQLite's log into the database beside the writer, whose own checkpoint is then short.
//!
//! Only the writer can finish the job: the log starts over when a checkpoint ends with no commit after it.

use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Sender, bounded};
use diesel::sql_types::BigInt;
use diesel::{QueryableByName, RunQueryDsl};

use super::connection::{Db, LOG_PAGES, Pool, query, storage_fault};
use crate::fault::Fault;

/// A late start copies a page that changes often only once, and still leaves time to catch up.
const FROM_PAGES: i64 = LOG_PAGES * 3 / 4;
/// Fewer are left to the writer.
const LEAST_PAGES: i64 = 500;
const PAUSE: Duration = Duration::from_millis(4);

#[derive(QueryableByName)]
struct Pages {
    #[diesel(sql_type = BigInt)]
    log: i64,
    #[diesel(sql_type = BigInt)]
    checkpointed: i64,
}

/// Dropping it ends its thread.
pub(super) struct Checkpointer {
    commits: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Checkpointer {
    pub(super) fn spawn(pool: Pool, database: &Path) -> Result<Self, Fault> {
        let (commits, committed) = bounded(1);
        let mut file = DatabaseFile { path: database.to_owned(), open: None };
        let run = move || {
            for () in committed {
                match pool.get().map_err(storage_fault).and_then(|mut db| copy_ahead(&mut db)) {
                    Ok(true) => file.flush().unwrap_or_else(|error| {
                        log::error!("the database may be damaged, as flushing it failed: {error}")
                    }),
                    Ok(false) => {}
                    // The writer copies whatever is left.
                    Err(fault) => log::debug!("a checkpoint failed: {fault}"),
                }
                std::thread::sleep(PAUSE);
            }
        };
        let thread = std::thread::Builder::new().name("db-checkpoint".to_owned()).spawn(run);
        Ok(Self { commits, thread: Some(thread.map_err(Fault::internal)?) })
    }

    pub(super) fn after_commit(&self) {
        self.commits.try_send(()).ok();
    }
}

impl Drop for Checkpointer {
    fn drop(&mut self) {
        self.commits = bounded(0).0;
        self.thread.take().map(JoinHandle::join);
    }
}

/// SQLite flushes the database only at the end of a whole checkpoint, which would leave all of that to the writer.
struct DatabaseFile {
    path: PathBuf,
    /// Never closed: closing any descriptor of a file gives up all of the process's POSIX locks on it, SQLite's too.
    open: Option<ManuallyDrop<File>>,
}

impl DatabaseFile {
    fn flush(&mut self) -> io::Result<()> {
        // Linux reports a failed write to every descriptor. Elsewhere this one might hide it from the writer's.
        if !cfg!(target_os = "linux") {
            return Ok(());
        }
        if self.open.is_none() {
            // If the process is out of descriptors, the writer flushes.
            self.open = File::open(&self.path).ok().map(ManuallyDrop::new);
        }
        self.open.as_ref().map_or(Ok(()), |file| file.sync_data())
    }
}

/// Whether it was time to.
fn copy_ahead(db: &mut Db) -> Result<bool, Fault> {
    let pages: Pages = query!(db, |conn| diesel::sql_query("PRAGMA wal_checkpoint(NOOP)").get_result(conn))?;
    // From `LOG_PAGES` on, the writer needs the lock that a checkpoint holds.
    let is_time = (FROM_PAGES..LOG_PAGES).contains(&pages.log) && pages.log - pages.checkpointed >= LEAST_PAGES;
    if is_time {
        db.execute("PRAGMA wal_checkpoint(PASSIVE)")?;
    }
    Ok(is_time)
}

#[cfg(test)]
mod tests {
    use super::super::connection::{Access, Connector};
    use super::*;
    use crate::config::Database;

    #[test]
    fn the_log_is_copied_late_and_starts_over_at_its_limit() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("db");
        let open = || Connector { database: Database::Sqlite(path.clone()), access: Access::Write }.open().unwrap();
        let (mut writer, mut beside) = (open(), open());
        let bytes = |extension| std::fs::metadata(path.with_file_name(extension)).unwrap().len() as i64;
        let mut write = |pages: i64| {
            let insert = format!("INSERT INTO filler VALUES (zeroblob({}))", pages * 4096);
            writer.execute(&format!("CREATE TABLE IF NOT EXISTS filler (content); {insert}")).unwrap();
            copy_ahead(&mut beside).unwrap();
            (bytes("db") / 4096, bytes("db-wal") / 4096)
        };
        assert_eq!(write(FROM_PAGES - 200).0, 1);
        assert!(write(400).0 > FROM_PAGES);
        let longest = write(LOG_PAGES + 100).1;
        assert!(longest > LOG_PAGES);
        assert_eq!(write(1000).1, longest);
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn flushing_keeps_the_locks_of_sqlite() {
        use std::os::unix::fs::MetadataExt;

        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("db");
        let mut db = Connector { database: Database::Sqlite(path.clone()), access: Access::Write }.open().unwrap();
        db.execute("CREATE TABLE filler (content)").unwrap();
        let file = File::open(&path).unwrap();
        let inode = format!(":{} ", file.metadata().unwrap().ino());
        let is_locked = || std::fs::read_to_string("/proc/locks").unwrap().contains(&inode);
        DatabaseFile { path, open: None }.flush().unwrap();
        assert!(is_locked());
        drop(file);
        assert!(!is_locked());
    }
}
