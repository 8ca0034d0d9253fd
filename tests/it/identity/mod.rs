//! Identity tokens and the Identity API.
