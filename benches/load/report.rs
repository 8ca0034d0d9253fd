//! What is printed: progress as it comes, on standard error, then the tables in Markdown.

use std::time::Instant;

use crate::load::Sample;
use crate::{Options, Result, database};

pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Default)]
pub struct Report {
    row: String,
    samples: Vec<Vec<String>>,
    figures: Vec<Vec<String>>,
    notes: Vec<String>,
    failed: Vec<String>,
}

impl Report {
    /// A row that fails does not cost the others their figures.
    pub fn row(&mut self, name: &str, measure: &dyn Fn(&mut Self) -> Result<()>) {
        eprintln!("{name}");
        name.clone_into(&mut self.row);
        let started = Instant::now();
        match measure(self) {
            Ok(()) => eprintln!("  took {} s", started.elapsed().as_secs()),
            Err(error) => {
                eprintln!("  failed: {error}");
                self.failed.push(name.to_owned());
            }
        }
    }

    pub fn sample(&mut self, server: &str, sample: &Sample) {
        self.samples.push(vec![
            self.row.clone(),
            server.to_owned(),
            number(sample.per_second),
            number(sample.p50_ms),
            number(sample.p99_ms),
            number(sample.p999_ms),
            number(sample.peak_mb),
            number(sample.cpu_us),
            number(sample.ready_ms),
            number(sample.stolen_percent),
        ]);
        if sample.is_disturbed() {
            self.note(format!("the host was busy during a round of {server}: run this row again"));
        }
    }

    pub fn figure(&mut self, what: &str, value: f64, target: Option<Target>) {
        let verdict = |met: bool| match met {
            _ if value.is_nan() => "not measured",
            true => "met",
            false => "MISSED",
        };
        let target = match target {
            Some(Target::AtLeast(least)) => {
                format!("at least {least}: {}", verdict(value >= least))
            }
            Some(Target::AtMost(most)) => format!("at most {most}: {}", verdict(value <= most)),
            None => String::new(),
        };
        self.figures.push(vec![self.row.clone(), what.to_owned(), number(value), target]);
    }

    pub fn note(&mut self, note: String) {
        self.notes.push(format!("- {}: {note}", self.row));
    }

    pub fn finish(self) -> Result<()> {
        if self.row.is_empty() {
            return Err("no row has such a name: see `cargo bench -- --help`".into());
        }
        print_table(
            "Row|Server|Requests/s|p50 ms|p99 ms|p99.9 ms|Peak MB|CPU µs/request|Ready ms|Stolen %",
            &self.samples,
        );
        print_table("Row|Figure|Value|Target", &self.figures);
        println!("\n{}", self.notes.join("\n"));
        if !self.failed.is_empty() {
            return Err(format!("these rows failed: {}", self.failed.join(", ")).into());
        }
        Ok(())
    }
}

pub fn print_conditions(options: &Options, postgres: Option<&str>) -> Result<()> {
    if cfg!(debug_assertions) {
        println!("THIS IS A DEBUG BUILD: its figures mean nothing.");
    }
    let cpu_info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let cpu = cpu_info
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(':'))
        .map_or(std::env::consts::ARCH, |(_, name)| name.trim());
    let cores = std::thread::available_parallelism()?;
    println!("{cores} cores ({cpu}), shared by the server and the load.");
    println!(
        "{} connections; median of {} rounds of {} s, each in a new process after {} s of warm-up.",
        options.connections, options.rounds, options.seconds, options.warm_up
    );
    if let Some(url) = postgres {
        let settings = database::describe_postgres(url)?;
        println!("PostgreSQL: {settings}. Its own memory and CPU are in no figure.");
    }
    Ok(())
}

/// Three significant digits, or all those before the point.
pub fn number(value: f64) -> String {
    let decimals = match value.abs() {
        size if !size.is_finite() => return "-".to_owned(),
        100.0.. => 0,
        10.0.. => 1,
        1.0.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

fn print_table(header: &str, rows: &[Vec<String>]) {
    if rows.is_empty() {
        return;
    }
    let header: Vec<_> = header.split('|').map(str::to_owned).collect();
    let width = |column: usize| {
        let cells = rows.iter().chain([&header]).map(|row| &row[column]);
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let widths: Vec<_> = (0..header.len()).map(width).collect();
    let rule = widths.iter().map(|&width| "-".repeat(width)).collect();
    println!();
    for row in [&header, &rule].into_iter().chain(rows) {
        for (cell, &width) in row.iter().zip(&widths) {
            print!("| {cell:width$} ");
        }
        println!("|");
    }
}
