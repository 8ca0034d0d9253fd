//! The metrics that are read when Prometheus asks.

use super::webhooks::endpoint_of;
use crate::fault::Fault;
use crate::services::Services;

/// It answers while the database is down, which is when it is needed most; only the backlogs are then missing.
pub(crate) async fn scrape(services: &Services) -> Result<String, Fault> {
    let ((in_use, open), now) = (services.store.pool_use(), services.now());
    let mut readings = vec![
        ("write_queue_depth", "Writes that wait for the database", services.store.queue_depth() as i64),
        ("pool_connections_in_use", "Database connections in use", in_use.into()),
        ("pool_connections", "Open database connections", open.into()),
    ];
    let endpoints: Vec<String> = services.config.webhooks.iter().map(endpoint_of).collect();
    let backlogs = services.store.read(move |db| {
        Ok::<_, Fault>([
            ("mail_backlog", "Mail and SMS that wait to be sent", db.count_messages()?),
            ("webhook_backlog", "Events that a webhook has not taken yet", db.count_deliveries(&endpoints)?),
            ("cleanup_backlog", "Entries and families that cleanup is due to look at", db.count_due_rows(now)?),
        ])
    });
    let backlogs = backlogs.await;
    readings.push(("database_up", "Whether the database answered this scrape", backlogs.is_ok().into()));
    readings.extend(backlogs.into_iter().flatten());
    services.metrics.encode(&readings)
}
