//! How fast cleanup goes: faster than the requests make work for it, and little faster while they wait behind it.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::fault::Fault;
use crate::store::Store;
use crate::tokens::Swept;

const SMALLEST_BATCH: u64 = 100;
/// Enough for a full queue of writes.
const LARGEST_BATCH: u64 = 10_000;
/// A write makes work for three looks, such as at an access token, a payload and a spent token. The fourth catches up.
const LOOKS_PER_WRITE: u64 = 4;
const LONGEST_PAUSE: Duration = Duration::from_millis(60);
const PAUSE_STEP: Duration = Duration::from_millis(1);

/// The writes that can leave rows for a sweep.
#[derive(Clone, Copy)]
pub(super) enum Follows {
    AllWrites,
    AllButRotations,
}

/// Runs batches until one is not full, and returns the number of rows removed.
pub(super) async fn drain<F: Future<Output = Result<Swept, Fault>>>(
    store: &Store,
    follows: Follows,
    mut batch: impl FnMut(i64) -> F,
) -> Result<usize, Fault> {
    let (mut limit, mut removed) = (SMALLEST_BATCH, 0);
    loop {
        let before = store.writes_so_far();
        let rotations = || store.writes_so_far().rotations - before.rotations;
        let writes = || match follows {
            Follows::AllWrites => store.writes_so_far().others - before.others + rotations(),
            Follows::AllButRotations => store.writes_so_far().others - before.others,
        };
        let swept = batch(limit as i64).await?;
        removed += swept.deleted;
        if (swept.examined as u64) < limit {
            return Ok(removed);
        }
        limit = batch_for(writes());
        let end_of_pause = Instant::now() + LONGEST_PAUSE;
        while rotations() > 0 && is_ahead(swept, writes()) && Instant::now() < end_of_pause {
            sleep(PAUSE_STEP).await;
        }
    }
}

/// The size of the next batch, after so many writes beside the last.
fn batch_for(writes: u64) -> u64 {
    (writes * LOOKS_PER_WRITE).clamp(SMALLEST_BATCH, LARGEST_BATCH)
}

/// A write leaves one scattered row at most, so four removed for every three writes will clear any backlog.
fn is_ahead(swept: Swept, writes: u64) -> bool {
    swept.scattered as u64 * 3 > writes * 4
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::sync::Arc;

    use super::*;
    use crate::config::Database;
    use crate::metrics::Metrics;

    fn full(rows: i64) -> Swept {
        Swept { examined: rows as usize, deleted: rows as usize, scattered: rows as usize }
    }

    #[tokio::test]
    async fn batches_grow_and_shrink_with_the_writes_beside_them() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(&Database::Sqlite(folder.path().join("db")), &Arc::new(Metrics::new())).unwrap();
        let limits = RefCell::new(Vec::new());
        let batch = async |limit| {
            limits.borrow_mut().push(limit);
            let Some(&writes) = [0, 50, 2048, 3].get(limits.borrow().len() - 1) else {
                return Ok(full(7));
            };
            for _ in 0..writes {
                store.write(|_| Ok::<_, Fault>(())).await?;
            }
            Ok(full(limit))
        };
        let removed = drain(&store, Follows::AllButRotations, |limit| batch(limit)).await.unwrap();
        assert_eq!(*limits.borrow(), [100, 100, 200, 8192, 100]);
        assert_eq!(removed, 100 + 100 + 200 + 8192 + 7);
    }

    #[test]
    fn a_pause_ends_before_the_writes_have_left_as_many_rows_as_the_batch_removed() {
        assert!(is_ahead(full(100), 74));
        assert!(!is_ahead(full(100), 75));
        assert!(!is_ahead(Swept { scattered: 0, ..full(100) }, 0));
    }
}
