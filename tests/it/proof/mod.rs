//! Evidence for the promise: models, crashes and bad input.
