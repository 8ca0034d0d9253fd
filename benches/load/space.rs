//! The rows about disk space, on SQLite.

use std::fs;
use std::path::Path;
use std::thread;
use std::time::Duration;

use crate::database::{Engine, cleanup_lag_seconds, packed_bytes, used_bytes};
use crate::load::{Timing, drive};
use crate::process::output_of;
use crate::report::Target::AtMost;
use crate::report::{Report, number};
use crate::seed::{add_families, add_users, sign_in};
use crate::site::RegrantSite;
use crate::work::{Script, Work};
use crate::{Options, Result};

const SHORT_LIFETIMES: &str = "
    [cleanup]
    interval = '1s'
    [access_tokens]
    lifetime = '2s'
    [refresh_tokens]
    grace_window = '2s'
";
/// Time for all of `SHORT_LIFETIMES` to pass, and the ten seconds by which a payload outlasts its window.
const SETTLING: Duration = Duration::from_secs(14);

fn without_warm_up(seconds: u64) -> Timing {
    Timing { warm_up: Duration::ZERO, measured: Duration::from_secs(seconds) }
}

pub fn bytes(options: &Options, report: &mut Report) -> Result<()> {
    let site = RegrantSite::new(Engine::Sqlite, SHORT_LIFETIMES)?;
    let file = site.sqlite_file();
    let settled_bytes = || {
        // A window does not close while no server runs.
        let _server = site.start()?;
        thread::sleep(SETTLING);
        output_of(&mut site.command("prune"))?;
        used_bytes(&file)
    };

    let families = options.size / 10;
    let users = add_users(&site, families)?;
    let empty = used_bytes(&file)?;
    let mut tokens = add_families(&site, &users, Work::Refresh, families)?;
    let fresh = (used_bytes(&file)? - empty) / families as f64;
    report.figure("bytes per live family, its event and an access token", fresh, None);
    let live = settled_bytes()?;
    let idle = (live - empty) / families as f64;
    report.figure("bytes per live family and its event", idle, None);

    let live_packed = packed_bytes(&file)?;
    tokens.truncate(options.connections());
    let mut scripts = Script::deal(Work::Refresh, tokens, options.connections());
    drive(&site.start()?, &mut scripts, without_warm_up(options.seconds))?;
    let spent: usize = scripts.iter().map(|script| script.steps).sum();
    let per_token = (settled_bytes()? - live) / spent as f64;
    report.figure("bytes per spent token", per_token, Some(AtMost(200.0)));
    let packed = (packed_bytes(&file)? - live_packed) / spent as f64;
    report.figure("the same without gaps inside pages", packed, None);
    Ok(())
}

/// With every lifetime a few seconds, cleanup must free space as fast as refreshes take it.
pub fn steady(options: &Options, report: &mut Report) -> Result<()> {
    let settings = format!("{SHORT_LIFETIMES}replay_detection_window = '4s'");
    let site = RegrantSite::new(Engine::Sqlite, &settings)?;
    let tokens = sign_in(&site, Work::Refresh, options.connections())?;
    let mut scripts = Script::deal(Work::Refresh, tokens, options.connections());
    let database = site.sqlite_file();
    let wal = database.with_extension("db-wal");
    let server = site.start()?;

    let seconds = options.steady_seconds;
    let (sample, sizes) = thread::scope(|scope| {
        let watch = scope.spawn(|| peak_megabytes_by_third([&database, &wal], seconds));
        let sample = drive(&server, &mut scripts, without_warm_up(seconds));
        (sample, watch.join())
    });
    report.sample("Regrant, cleaning up as it goes", &sample?);
    report.figure("seconds by which cleanup is behind at the end", cleanup_lag_seconds(&database)?, None);
    let sizes = sizes.map_err(|_| "watching the files failed")??;
    for (name, thirds) in ["database", "WAL"].into_iter().zip(sizes) {
        let what = format!("{name} in the last third ÷ the second");
        report.figure(&what, thirds[2] / thirds[1], Some(AtMost(1.1)));
        let thirds = thirds.map(number).join(", ");
        report.note(format!("{name} MB at most, in each third of {seconds} s: {thirds}"));
    }
    Ok(())
}

fn peak_megabytes_by_third(files: [&Path; 2], seconds: u64) -> Result<[[f64; 3]; 2]> {
    const LOOKS_PER_THIRD: u32 = 50;
    let mut peaks = [[0.0_f64; 3]; 2];
    for third in 0..3 {
        for _ in 0..LOOKS_PER_THIRD {
            thread::sleep(Duration::from_secs(seconds) / (3 * LOOKS_PER_THIRD));
            for (file, peak) in files.iter().zip(&mut peaks) {
                peak[third] = peak[third].max(fs::metadata(file)?.len() as f64 / 1e6);
            }
        }
    }
    Ok(peaks)
}
