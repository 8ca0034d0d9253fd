//! The rows about refreshes beside a backlog of cleanup, on SQLite.

use std::time::{Duration, Instant};

use crate::database::{Engine, expired_entries};
use crate::load::{Sample, drive, median};
use crate::report::Report;
use crate::report::Target::AtMost;
use crate::rounds::{Contender, alternate};
use crate::seed::{add_expired_families, add_old_spent_tokens, sign_in};
use crate::site::RegrantSite;
use crate::work::{Script, Work};
use crate::{Options, Result};

pub fn families(options: &Options, report: &mut Report) -> Result<()> {
    beside_backlog(options, report, add_expired_families)
}

pub fn spent_tokens(options: &Options, report: &mut Report) -> Result<()> {
    beside_backlog(options, report, add_old_spent_tokens)
}

/// Every round starts from a copy of one database, and only the cleanup interval differs.
fn beside_backlog(
    options: &Options,
    report: &mut Report,
    add_backlog: fn(&RegrantSite, usize) -> Result<()>,
) -> Result<()> {
    const QUIET: &str = "[cleanup]\ninterval = '1h'";
    const BUSY: &str = "[cleanup]\ninterval = '1s'";

    let original = RegrantSite::new(Engine::Sqlite, QUIET)?;
    add_backlog(&original, options.size)?;
    let tokens = sign_in(&original, Work::Refresh, options.connections())?;
    let scripts = Script::deal(Work::Refresh, tokens, options.connections());
    let expired = expired_entries(&original.sqlite_file())?;
    let round = |settings| -> Result<(Sample, f64, Duration)> {
        let site = original.copy(settings)?;
        let started = Instant::now();
        let sample = drive(&site.start()?, &mut scripts.clone(), options.timing())?;
        let took = started.elapsed();
        Ok((sample, expired_entries(&site.sqlite_file())?, took))
    };

    let quiet = Contender {
        label: "Regrant, quiet".to_owned(),
        round: Box::new(|| match round(QUIET)? {
            (sample, left, _) if left == expired => Ok(sample),
            _ => Err("entries were cleaned up in a round that should be quiet".into()),
        }),
    };
    let (mut removed_per_second, mut ran_out) = (Vec::new(), false);
    let busy = Contender {
        label: format!("Regrant, cleaning up {expired} entries"),
        round: Box::new(|| {
            let (sample, left, took) = round(BUSY)?;
            if left == expired {
                return Err("no entry was cleaned up".into());
            }
            ran_out |= left == 0.0;
            removed_per_second.push((expired - left) / took.as_secs_f64());
            Ok(sample)
        }),
    };
    let medians = alternate(options, report, [quiet, busy])?;
    if ran_out {
        report.note("no ratio, as cleanup was over before a round was: raise --size".to_owned());
        return Ok(());
    }
    let ratio = medians[1].p99_ms / medians[0].p99_ms;
    report.figure("p99 during cleanup ÷ quiet", ratio, Some(AtMost(2.0)));
    report.figure("entries removed per second", median(removed_per_second), None);
    Ok(())
}
