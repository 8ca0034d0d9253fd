//! Copies most of SQLite's log into the database beside the writer, whose own checkpoint is then short.
//!
//! Only the writer can finish the job: the log starts over when a checkpoint ends with no commit after it.

use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Sender, bounded};
use diesel::sql_types::BigInt;
use diesel::{QueryableByName, RunQueryDsl};

use super::connection::{Db, LOG_PAGES, Pool, query, storage_fault};
use crate::fault::Fault;

/// A late start copies a page that changes often only once, and still leaves time to catch up.
const FROM_PAGES: i64 = LOG_PAGES * 2 / 3;
/// Fewer are left to the writer.
const LEAST_PAGES: i64 = 500;
const PAUSE: Duration = Duration::from_millis(4);
const CHECKPOINT: &str = "PRAGMA wal_checkpoint(PASSIVE)";

#[derive(QueryableByName)]
struct Pages {
    #[diesel(sql_type = BigInt)]
    log: i64,
    #[diesel(sql_type = BigInt)]
    checkpointed: i64,
}

#[derive(Debug, PartialEq)]
enum Progress {
    NothingToDo,
    Copied,
    CaughtUp,
}

/// Dropping it ends its thread.
pub(super) struct Checkpointer {
    pool: Pool,
    caught_up: Arc<AtomicBool>,
    commits: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Checkpointer {
    pub(super) fn spawn(pool: Pool, database: &Path) -> Result<Self, Fault> {
        let (commits, committed) = bounded(1);
        let mut file = DatabaseFile { path: database.to_owned(), open: None };
        let caught_up = Arc::new(AtomicBool::new(false));
        let (own_pool, has_caught_up) = (pool.clone(), caught_up.clone());
        let run = move || {
            for () in committed {
                let progress = own_pool.get().map_err(storage_fault).and_then(|mut db| copy_ahead(&mut db));
                has_caught_up.store(matches!(progress, Ok(Progress::CaughtUp)), Ordering::Relaxed);
                match progress {
                    Ok(Progress::Copied) => {
                        if let Err(error) = file.flush() {
                            log::error!("the database may be damaged, as flushing it failed: {error}");
                        }
                        continue;
                    }
                    Ok(Progress::NothingToDo | Progress::CaughtUp) => {}
                    // The writer copies whatever is left.
                    Err(fault) => log::debug!("a checkpoint failed: {fault}"),
                }
                std::thread::sleep(PAUSE);
            }
        };
        let thread = std::thread::Builder::new().name("db-checkpoint".to_owned()).spawn(run);
        Ok(Self { pool, caught_up, commits, thread: Some(thread.map_err(Fault::internal)?) })
    }

    /// To be called on the writer's thread, so that no commit comes between the checkpoint and the log's new start.
    pub(super) fn after_commit(&self) {
        if self.caught_up.swap(false, Ordering::Relaxed)
            && let Some(mut db) = self.pool.try_get()
            && let Err(fault) = db.execute(CHECKPOINT)
        {
            log::debug!("the end of a checkpoint failed: {fault}");
        }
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

fn pages(db: &mut Db) -> Result<Pages, Fault> {
    query!(db, |conn| diesel::sql_query("PRAGMA wal_checkpoint(NOOP)").get_result(conn))
}

fn copy_ahead(db: &mut Db) -> Result<Progress, Fault> {
    let before = pages(db)?;
    // From `LOG_PAGES` on, the writer needs the lock that a checkpoint holds.
    if !(FROM_PAGES..LOG_PAGES).contains(&before.log) {
        return Ok(Progress::NothingToDo);
    }
    if before.log - before.checkpointed < LEAST_PAGES {
        return Ok(Progress::CaughtUp);
    }
    db.execute(CHECKPOINT)?;
    // A long read, such as a backup, keeps pages from being copied.
    Ok(if pages(db)?.checkpointed == before.checkpointed { Progress::NothingToDo } else { Progress::Copied })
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
    fn the_log_starts_over_early_once_it_has_been_copied_and_not_during_a_read() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("db");
        let connector = || Connector { database: Database::Sqlite(path.clone()), access: Access::Write };
        let (mut writer, mut reader) = (connector().open().unwrap(), connector().open().unwrap());
        writer.execute("CREATE TABLE filler (content)").unwrap();
        reader.execute("BEGIN; SELECT * FROM filler").unwrap();
        writer.execute(&format!("INSERT INTO filler VALUES (zeroblob({}))", FROM_PAGES * 4096)).unwrap();
        assert_eq!(copy_ahead(&mut writer).unwrap(), Progress::Copied);
        assert_eq!(copy_ahead(&mut writer).unwrap(), Progress::NothingToDo);
        reader.execute("COMMIT").unwrap();

        // A commit follows at once when the thread is woken, so its own checkpoints do not end the log.
        let checkpointer = Checkpointer::spawn(connector().pool(1), &path).unwrap();
        while pages(&mut writer).unwrap().log >= FROM_PAGES {
            assert!(pages(&mut writer).unwrap().log < LOG_PAGES - 100, "only its limit would end the log");
            writer.execute("INSERT INTO filler VALUES (1)").unwrap();
            checkpointer.after_commit();
            writer.execute("INSERT INTO filler VALUES (2)").unwrap();
            std::thread::sleep(PAUSE);
        }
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
