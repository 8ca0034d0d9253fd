//! What checking one access token costs in each mode: `cargo bench --bench validation`.
//!
//! One caller, one request at a time, against a server in this process on SQLite and loopback.
//! An argument sets the number of requests for each row.

use std::error::Error;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use regrant::resource::{Request, Validator};
use regrant::{Config, NewUser, Regrant, SignIn};

const API: &str = "https://api.example.test";
const DEFAULT_REQUESTS: usize = 20_000;
const TOKENS: usize = 1000;

fn settings(issuer: &str) -> String {
    format!(
        r#"issuer = "{issuer}"
        clients = [
            {{ id = "jwt", audiences = ["{API}"] }},
            {{ id = "reference", audiences = ["{API}"], access_tokens.format = "reference" }},
            {{ id = "api", secret = "secret", introspects = ["{API}"] }},
        ]"#
    )
}

async fn signed_in(regrant: &Regrant, user: &str, client: &str, count: usize) -> Result<Vec<Request>, regrant::Error> {
    let mut requests = Vec::new();
    for _ in 0..count {
        let issued = regrant.sign_in(SignIn::new(user, client)).await?;
        requests.push(Request::new("GET", "/", [("authorization", format!("Bearer {}", issued.access_token()))]));
    }
    Ok(requests)
}

/// Sorted. A first pass over the tokens is not counted.
async fn times(validator: &Validator, requests: &[Request], count: usize) -> Result<Vec<Duration>, Box<dyn Error>> {
    let mut times = Vec::new();
    for request in requests.iter().cycle().take(requests.len() + count) {
        let started = Instant::now();
        validator.validate(request).await?;
        times.push(started.elapsed());
    }
    times.drain(..requests.len());
    times.sort();
    Ok(times)
}

#[actix_web::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let count = match std::env::args().skip(1).find(|argument| argument != "--bench") {
        Some(text) => text.parse::<std::num::NonZero<usize>>().map_err(|_| "give a number of requests")?.get(),
        None => DEFAULT_REQUESTS,
    };
    let (folder, listener) = (tempfile::tempdir()?, TcpListener::bind("127.0.0.1:0")?);
    let issuer = format!("http://{}", listener.local_addr()?);
    let config = || Config::from_toml(&settings(&issuer), folder.path());
    let regrant = Regrant::builder(config()?).start().await?;
    let user = regrant.add_user(NewUser::new("user@example.test").confirmed()).await?;
    let jwts = signed_in(&regrant, &user, "jwt", TOKENS.min(count)).await?;
    let references = signed_in(&regrant, &user, "reference", TOKENS.min(count)).await?;
    actix_web::rt::spawn(async move { regrant.serve(listener, std::future::pending()).await });

    let introspection = || Validator::introspection(&issuer, API, "api", "secret");
    println!("| Mode | Median | 99th percentile |\n|---|---|---|");
    for (mode, builder, requests) in [
        ("Local", Validator::local(&issuer, API), &jwts),
        ("Entries, JWT", Validator::entries(config()?, API), &jwts),
        ("Entries, reference token", Validator::entries(config()?, API), &references),
        ("Introspection", introspection(), &jwts),
        ("Introspection, from the cache", introspection().cache_for(Duration::from_secs(300)), &jwts),
    ] {
        let times = times(&builder.build().await?, requests, count).await?;
        let micros = |percent: usize| times[count * percent / 100].as_secs_f64() * 1e6;
        println!("| {mode} | {:.1} µs | {:.1} µs |", micros(50), micros(99));
    }
    Ok(())
}
