//! A serving node's background work.

mod cleanup;

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

pub(crate) use cleanup::prune;

use crate::fault::Fault;
use crate::services::Services;
use crate::tokens::BEAT_INTERVAL;

const KEY_RELOAD_INTERVAL: Duration = Duration::from_secs(1);

/// Dropping it stops the tasks.
pub(crate) struct Upkeep {
    tasks: JoinSet<()>,
}

impl Upkeep {
    /// The first heartbeat comes before the first request.
    pub(crate) async fn start(services: &Arc<Services>) -> Result<Self, Fault> {
        services.tokens.uptime.beat().await?;
        let mut upkeep = Self { tasks: JoinSet::new() };
        upkeep.every("the heartbeat", BEAT_INTERVAL, services, |services| async move {
            services.tokens.uptime.beat().await
        });
        upkeep.every("reloading the signing keys", KEY_RELOAD_INTERVAL, services, |services| async move {
            services.keys.signing.reload().await
        });
        upkeep.every("cleanup", services.config.cleanup.interval, services, |services| async move {
            prune(&services).await.map(drop)
        });
        upkeep.tasks.spawn(services.identity.delivery.clone().run());
        Ok(upkeep)
    }

    /// A task that keeps failing is logged when it begins to, and when it works again.
    fn every<F>(
        &mut self,
        name: &'static str,
        pause: Duration,
        services: &Arc<Services>,
        task: impl Fn(Arc<Services>) -> F + Send + 'static,
    ) where
        F: Future<Output = Result<(), Fault>> + Send,
    {
        let services = services.clone();
        self.tasks.spawn(async move {
            let mut failing = false;
            loop {
                tokio::time::sleep(pause).await;
                let result = task(services.clone()).await;
                match (&result, failing) {
                    (Err(fault), false) => log::warn!("{name} failed, and will be tried again: {fault}"),
                    (Ok(()), true) => log::info!("{name} works again"),
                    _ => {}
                }
                failing = result.is_err();
            }
        });
    }
}
