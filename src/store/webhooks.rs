//! The queue of webhook deliveries.
