//! The rows that compare rates and latencies.

use std::process::Command;
use std::time::{Duration, Instant};

use crate::database::{Engine, expired_entries};
use crate::load::{Sample, drive, median};
use crate::process::Server;
use crate::report::Target::{AtLeast, AtMost};
use crate::report::{Report, number};
use crate::seed::{add_expired_entries, sign_in};
use crate::site::{PeerSite, READY_PATH, RegrantSite, scratch_folder};
use crate::work::{Script, Token, Work};
use crate::{Options, Result};

const INTROSPECTED_TOKENS_PER_CONNECTION: usize = 16;

struct Contender<'a> {
    label: String,
    round: Box<dyn FnMut() -> Result<Sample> + 'a>,
}

impl<'a> Contender<'a> {
    /// Each round has a process of its own, so that no server's upkeep runs in another's round.
    fn new(
        options: &'a Options,
        label: &str,
        work: Work,
        tokens: Vec<Token>,
        start: impl Fn() -> Result<Server> + 'a,
    ) -> Self {
        let mut scripts = Script::deal(work, tokens, options.connections());
        Self { label: label.to_owned(), round: Box::new(move || drive(&start()?, &mut scripts, options.timing())) }
    }

    fn regrant(options: &'a Options, label: &str, site: RegrantSite, work: Work, families: usize) -> Result<Self> {
        let tokens = sign_in(&site, work, families)?;
        Ok(Self::new(options, label, work, tokens, move || site.start()))
    }

    fn peer(options: &'a Options, engine: Engine, work: Work, families: usize) -> Result<Option<Self>> {
        if options.no_peer {
            return Ok(None);
        }
        // It can introspect only opaque tokens.
        let format = if work == Work::Refresh { "jwt" } else { "opaque" };
        let site = PeerSite::new(engine, format)?;
        let tokens = site.sign_in(work, families)?;
        let label = site.label()?;
        let start = move || site.start();
        Ok(Some(Self::new(options, &label, work, tokens, start)))
    }
}

/// Lets the contenders take turns, and returns their medians in the same order.
fn alternate<'a>(
    options: &Options,
    report: &mut Report,
    contenders: impl IntoIterator<Item = Contender<'a>>,
) -> Result<Vec<Sample>> {
    let mut contenders: Vec<_> = contenders.into_iter().map(|c| (c, Vec::new())).collect();
    for round in 1..=options.rounds {
        for (Contender { label, round: run }, samples) in &mut contenders {
            let sample = run().map_err(|error| format!("{label}: {error}"))?;
            let (rate, p99) = (number(sample.per_second), number(sample.p99_ms));
            eprintln!("  round {round}, {label}: {rate}/s, p99 {p99} ms");
            samples.push(sample);
        }
    }
    let medians = contenders.iter().map(|(contender, samples)| {
        let median = Sample::median(samples);
        report.sample(&contender.label, &median);
        median
    });
    Ok(medians.collect())
}

fn compare_rates(report: &mut Report, engine: Engine, ours: &Sample, peer: &Sample) {
    let target = match engine {
        Engine::Sqlite => 12.0,
        Engine::Postgres(_) => 4.0,
    };
    let ratio = ours.per_second / peer.per_second;
    report.figure("rate ÷ the peer's", ratio, Some(AtLeast(target)));
}

pub fn ceiling(options: &Options, report: &mut Report) -> Result<()> {
    let folder = scratch_folder()?;
    let start = || {
        Server::start(folder.path(), READY_PATH, |address| {
            let mut command = Command::new(std::env::current_exe()?);
            command.arg(format!("--serve-ceiling={address}"));
            Ok(command)
        })
    };
    let token = |index| Token { subject: String::new(), value: format!("{index:043}") };
    let tokens = (0..options.connections).map(token).collect();
    let actix = Contender::new(options, "actix, form only", Work::Echo, tokens, start);
    alternate(options, report, [actix])?;
    Ok(())
}

pub fn refresh(options: &Options, engine: Engine, report: &mut Report) -> Result<()> {
    let (work, families) = (Work::Refresh, options.connections());
    let site = RegrantSite::new(engine, "")?;
    let regrant = Contender::regrant(options, "Regrant", site, work, families)?;
    let peer = Contender::peer(options, engine, work, families)?;
    if let [ours, peer] = &alternate(options, report, [regrant].into_iter().chain(peer))?[..] {
        compare_rates(report, engine, ours, peer);
        let p99_target = matches!(engine, Engine::Sqlite).then_some(AtLeast(10.0));
        report.figure("the peer's p99 ÷ ours", peer.p99_ms / ours.p99_ms, p99_target);
        let memory = peer.peak_mb / ours.peak_mb;
        report.figure("the peer's peak memory ÷ ours", memory, Some(AtLeast(3.0)));
    }
    Ok(())
}

pub fn introspect(options: &Options, engine: Engine, report: &mut Report) -> Result<()> {
    let work = Work::Introspect;
    let families = options.connections() * INTROSPECTED_TOKENS_PER_CONNECTION;
    let regrant = |format: &str| {
        let site = RegrantSite::new(engine, &format!("[access_tokens]\nformat = '{format}'"))?;
        Contender::regrant(options, &format!("Regrant, {format}"), site, work, families)
    };
    let ours = [regrant("reference")?, regrant("jwt")?];
    let peer = Contender::peer(options, engine, work, families)?;
    let medians = alternate(options, report, ours.into_iter().chain(peer))?;
    if let [reference, _, peer] = &medians[..] {
        compare_rates(report, engine, reference, peer);
    }
    let ratio = medians[1].per_second / medians[0].per_second;
    report.figure("rate of JWTs ÷ references", ratio, Some(AtLeast(0.7)));
    Ok(())
}

pub fn scale(options: &Options, report: &mut Report) -> Result<()> {
    let with = |families: usize| {
        let label = format!("Regrant, {families} families");
        let site = RegrantSite::new(Engine::Sqlite, "")?;
        Contender::regrant(options, &label, site, Work::Refresh, families)
    };
    let contenders = [with(options.size / 10)?, with(options.size)?];
    let medians = alternate(options, report, contenders)?;
    let ratio = medians[1].per_second / medians[0].per_second;
    report.figure("rate with ten times the families", ratio, Some(AtLeast(0.7)));
    Ok(())
}

/// Every round starts from a copy of one database, and only the cleanup interval differs.
pub fn cleanup(options: &Options, report: &mut Report) -> Result<()> {
    const QUIET: &str = "[cleanup]\ninterval = '1h'";
    const BUSY: &str = "[cleanup]\ninterval = '1s'";

    let original = RegrantSite::new(Engine::Sqlite, QUIET)?;
    add_expired_entries(&original, options.size)?;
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
