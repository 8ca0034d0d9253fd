//! Copying the embedded database.
