//! Import, backup and TLS.
