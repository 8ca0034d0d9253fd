//! What operators read: a family's chain and the events.
