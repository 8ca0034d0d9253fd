//! All integration tests, in one binary because linking is the slow part.

#![cfg(feature = "server")]

mod refresh;

pub mod support;
