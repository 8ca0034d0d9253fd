//! Counts for Prometheus. Every label value comes from a fixed set.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

pub(crate) struct Metrics {
    refreshes: Family<[(&'static str, &'static str); 2], Counter>,
    batch_size: Histogram,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        Self { refreshes: Family::default(), batch_size: Histogram::new(exponential_buckets(1.0, 2.0, 9)) }
    }

    pub(crate) fn count_refresh(&self, outcome: &'static str, cause: &'static str) {
        self.refreshes.get_or_create(&[("outcome", outcome), ("cause", cause)]).inc();
    }

    pub(crate) fn count_batch(&self, writes: usize) {
        self.batch_size.observe(writes as f64);
    }
}
