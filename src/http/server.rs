//! The listening server, for when no host program brings its own.

use std::net::TcpListener;
use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use actix_web::dev::Server;
use actix_web::http::header::STRICT_TRANSPORT_SECURITY;
use actix_web::middleware::{Condition, DefaultHeaders, from_fn};
use actix_web::{App, HttpServer};

use super::admission::{Places, admit};
use crate::error::Error;
use crate::services::Services;

/// Longer than a reverse proxy keeps an idle connection, so that it never writes to one that is closing.
const KEEP_ALIVE: Duration = Duration::from_secs(75);
const SHUTDOWN_SECONDS: u64 = 10;

pub(crate) fn server(
    services: Arc<Services>,
    listener: TcpListener,
    shutdown: impl Future<Output = ()> + Send + 'static,
) -> Result<Server, Error> {
    let tls = super::tls_config(&services.config)?;
    let workers = std::thread::available_parallelism().map_or(1, NonZero::get);
    let connections = services.config.limits.connections.get() as usize;
    let places = Places::new(connections);
    // RFC 6797. It holds for every port of a host, so `localhost` is spared.
    let insists_on_tls = tls.is_some() && !services.config.issuer.is_loopback();
    let app = move || {
        let only_tls = DefaultHeaders::new().add((STRICT_TRANSPORT_SECURITY, "max-age=31536000"));
        App::new()
            .wrap(from_fn(admit))
            .wrap(Condition::new(insists_on_tls, only_tls))
            .configure(|routes| super::configure(routes, &services))
    };
    let server = HttpServer::new(app)
        .on_connect(move |_, data| drop(data.insert(places.take())))
        .workers(workers)
        .max_connections(connections.div_ceil(workers))
        .keep_alive(KEEP_ALIVE)
        .tcp_nodelay(true)
        .shutdown_signal(shutdown)
        .shutdown_timeout(SHUTDOWN_SECONDS);
    let listening = match tls {
        Some(tls) => server.listen_rustls_0_23(listener, tls),
        None => server.listen(listener),
    };
    listening.map(HttpServer::run).map_err(|error| Error::setup(format!("cannot listen: {error}")))
}
