//! What operators use.
