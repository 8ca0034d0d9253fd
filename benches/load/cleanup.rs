//! The rows about refreshes beside a backlog of cleanup, on SQLite.

use std::time::{Duration, Instant};

use crate::database::{Engine, expired_entries, expired_families};
use crate::load::{Sample, drive, median};
use crate::report::Report;
use crate::report::Target::{AtLeast, AtMost};
use crate::rounds::{Contender, alternate};
use crate::seed::{add_expired_families, add_old_spent_tokens, sign_in};
use crate::site::RegrantSite;
use crate::work::{Script, Work};
use crate::{Options, Result};

/// A cleanup that did nothing would disturb nobody.
const LEAST_REMOVED_PER_SECOND: f64 = 1000.0;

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
    let backlog_of = |site: &RegrantSite| -> Result<[f64; 2]> {
        Ok([expired_entries(&site.sqlite_file())?, expired_families(&site.sqlite_file())?])
    };
    let backlog = backlog_of(&original)?;
    let round = |settings| -> Result<(Sample, [f64; 2], Duration)> {
        let site = original.copy(settings)?;
        let started = Instant::now();
        let sample = drive(&site.start()?, &mut scripts.clone(), options.timing())?;
        let took = started.elapsed();
        Ok((sample, backlog_of(&site)?, took))
    };

    let quiet = Contender {
        label: "Regrant, quiet".to_owned(),
        round: Box::new(|| match round(QUIET)? {
            (sample, left, _) if left == backlog => Ok(sample),
            _ => Err("rows were cleaned up in a round that should be quiet".into()),
        }),
    };
    let mut ends = Vec::new();
    let busy = Contender {
        label: format!("Regrant, cleaning up {} entries", backlog[0]),
        round: Box::new(|| {
            let (sample, left, took) = round(BUSY)?;
            ends.push((left, took));
            Ok(sample)
        }),
    };
    let medians = alternate(options, report, [quiet, busy])?;
    for (kind, name) in ["entries", "families"].into_iter().enumerate().filter(|&(kind, _)| backlog[kind] > 0.0) {
        if ends.iter().any(|(left, _)| left[kind] == 0.0) {
            return Err("cleanup was over before a round was: raise --size".into());
        }
        let rates = ends.iter().map(|(left, took)| (backlog[kind] - left[kind]) / took.as_secs_f64());
        let what = format!("{name} removed per second");
        report.figure(&what, median(rates.collect()), Some(AtLeast(LEAST_REMOVED_PER_SECOND)));
    }
    report.figure("p99 during cleanup ÷ quiet", medians[1].p99_ms / medians[0].p99_ms, Some(AtMost(2.0)));
    Ok(())
}
