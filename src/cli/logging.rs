//! The server's log, on standard error. `RUST_LOG` sets its level.

use std::io::Write;

use chrono::{SecondsFormat, Utc};
use env_logger::{Builder, Env};

pub(super) fn start() {
    Builder::from_env(Env::default().default_filter_or("warn,regrant=info"))
        .format(|out, record| {
            writeln!(
                out,
                "{} {:5} {}",
                Utc::now().to_rfc3339_opts(SecondsFormat::Millis, true),
                record.level(),
                record.args()
            )
        })
        .init();
}
