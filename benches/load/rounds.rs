//! Servers that take turns, so that a change in the machine's speed falls on all of them.

use crate::database::Engine;
use crate::load::{Sample, drive};
use crate::process::Server;
use crate::report::{Report, number};
use crate::seed::sign_in;
use crate::site::{PeerSite, RegrantSite};
use crate::work::{Script, Token, Work};
use crate::{Options, Result};

pub struct Contender<'a> {
    pub label: String,
    pub round: Box<dyn FnMut() -> Result<Sample> + 'a>,
}

impl<'a> Contender<'a> {
    /// Each round has a process of its own, so that no server's upkeep runs in another's round.
    pub fn new(
        options: &'a Options,
        label: &str,
        work: Work,
        tokens: Vec<Token>,
        start: impl Fn() -> Result<Server> + 'a,
    ) -> Self {
        let mut scripts = Script::deal(work, tokens, options.connections());
        Self { label: label.to_owned(), round: Box::new(move || drive(&start()?, &mut scripts, options.timing())) }
    }

    pub fn regrant(options: &'a Options, label: &str, site: RegrantSite, work: Work, families: usize) -> Result<Self> {
        let tokens = sign_in(&site, work, families)?;
        Ok(Self::new(options, label, work, tokens, move || site.start()))
    }

    pub fn peer(options: &'a Options, engine: Engine, work: Work, families: usize) -> Result<Option<Self>> {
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

/// Repeats a round that the host has disturbed. The choice goes by the stolen time alone, never by the result.
fn least_disturbed(attempts: u32, mut attempt: impl FnMut() -> Result<Sample>) -> Result<Sample> {
    let mut best = attempt()?;
    for _ in 1..attempts {
        if !best.is_disturbed() {
            break;
        }
        best = std::cmp::min_by(best, attempt()?, |one, other| one.stolen_percent.total_cmp(&other.stolen_percent));
    }
    Ok(best)
}

/// Lets the contenders take turns, and returns their medians in the same order.
pub fn alternate<'a>(
    options: &Options,
    report: &mut Report,
    contenders: impl IntoIterator<Item = Contender<'a>>,
) -> Result<Vec<Sample>> {
    let mut contenders: Vec<_> = contenders.into_iter().map(|c| (c, Vec::new())).collect();
    for round in 1..=options.rounds {
        for (Contender { label, round: run }, samples) in &mut contenders {
            let attempt = || {
                let sample = run().map_err(|error| format!("{label}: {error}"))?;
                let [rate, p99, stolen] = [sample.per_second, sample.p99_ms, sample.stolen_percent].map(number);
                eprintln!("  round {round}, {label}: {rate}/s, p99 {p99} ms, {stolen}% stolen");
                Ok(sample)
            };
            samples.push(least_disturbed(options.attempts, attempt)?);
        }
    }
    let medians = contenders.iter().map(|(contender, samples)| {
        let median = Sample::median(samples);
        report.sample(&contender.label, &median);
        median
    });
    Ok(medians.collect())
}
