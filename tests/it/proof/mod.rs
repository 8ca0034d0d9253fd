//! Evidence for the promise: models, crashes and bad input.

mod crashes;
mod node;
mod parsers;
mod providers;
mod refresh;
mod runner;
