//! Regrant inside an actix application, with a policy and a token provider of the host's own.
//!
//! ```text
//! cargo run --example embedded_server -- LISTEN AUDIENCE regrant.toml
//! ```
//!
//! The configuration needs a client `kiosk`, and one whose tokens are for `AUDIENCE`.

mod host;

use actix_web::{App, HttpServer};
use regrant::{Config, Regrant};

#[actix_web::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    env_logger::init_from_env(env_logger::Env::new().default_filter_or("info"));
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [listen, audience, file] = arguments.as_slice() else {
        return Err("give LISTEN AUDIENCE FILE".into());
    };
    let regrant = host::customise(Regrant::builder(Config::load(file)?)).start().await?;
    let validator = regrant.validator(audience).build().await?;

    let server = HttpServer::new(move || App::new().configure(|routes| host::configure(routes, &regrant, &validator)));
    Ok(server.bind(listen.as_str())?.run().await?)
}
