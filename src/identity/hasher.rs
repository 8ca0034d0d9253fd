//! Runs password hashes, a few at a time, so that a flood of them never stalls refreshes.

use std::num::NonZero;
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::crypto::password::{self, Verdict};
use crate::crypto::{CryptoError, Secret};
use crate::fault::{Fault, blocking};

const WAITING_PER_THREAD: usize = 256;

pub(crate) struct Hasher {
    running: Arc<Semaphore>,
    admitted: Semaphore,
}

impl Hasher {
    /// Half of the cores stay free for everything else.
    pub(crate) fn new() -> Self {
        let threads = (std::thread::available_parallelism().map_or(1, NonZero::get) / 2).max(1);
        Self { running: Arc::new(Semaphore::new(threads)), admitted: Semaphore::new(threads * WAITING_PER_THREAD) }
    }

    pub(super) async fn hash(&self, password: &Secret) -> Result<String, Fault> {
        let password = password.clone();
        self.turn().await?.run(move || password::hash(&password)).await
    }

    pub(super) async fn verify(&self, password: &Secret, stored: Option<&str>) -> Result<Verdict, Fault> {
        self.turn().await?.verify(password, stored).await
    }

    pub(super) async fn turn(&self) -> Result<Turn, Fault> {
        let _admitted =
            self.admitted.try_acquire().map_err(|_| Fault::Busy("too many passwords are waiting to be checked"))?;
        self.running.clone().acquire_owned().await.map(Turn).map_err(Fault::internal)
    }
}

/// The right to run one hash now.
pub(super) struct Turn(OwnedSemaphorePermit);

impl Turn {
    pub(super) async fn verify(self, password: &Secret, stored: Option<&str>) -> Result<Verdict, Fault> {
        let (password, stored) = (password.clone(), stored.map(str::to_owned));
        self.run(move || password::verify(&password, stored.as_deref())).await
    }

    async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce() -> Result<T, CryptoError> + Send + 'static,
    ) -> Result<T, Fault> {
        // The permit travels with the work, which goes on if the client hangs up.
        let Self(running) = self;
        Ok(blocking(move || (work(), running).0).await??)
    }
}
