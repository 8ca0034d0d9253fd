//! An API that checks Regrant's access tokens.
//!
//! ```text
//! cargo run --example protected_api -- LISTEN AUDIENCE local ISSUER
//! cargo run --example protected_api -- LISTEN AUDIENCE entries regrant.toml
//! CLIENT_SECRET=... cargo run --example protected_api -- LISTEN AUDIENCE introspection ISSUER CLIENT_ID
//! ```

mod orders;

use actix_web::{App, HttpServer};
use regrant::resource::Validator;

const USAGE: &str = "give LISTEN AUDIENCE, then: local ISSUER | entries FILE | introspection ISSUER CLIENT_ID";

#[actix_web::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    #[cfg(feature = "server")]
    env_logger::init_from_env(env_logger::Env::new().default_filter_or("info"));
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let [listen, audience, ref mode @ ..] = arguments[..] else {
        return Err(USAGE.into());
    };
    let builder = match mode {
        ["local", issuer] => Validator::local(issuer, audience),
        #[cfg(feature = "server")]
        ["entries", file] => Validator::entries(regrant::Config::load(file)?, audience),
        ["introspection", issuer, client_id] => {
            let secret = std::env::var("CLIENT_SECRET").map_err(|_| "set CLIENT_SECRET")?;
            Validator::introspection(issuer, audience, client_id, &secret)
        }
        _ => return Err(USAGE.into()),
    };
    let validator = builder.public_url(&format!("http://{listen}")).build().await?;

    let server = HttpServer::new(move || App::new().configure(|routes| orders::configure(routes, &validator)));
    Ok(server.bind(listen)?.run().await?)
}
