//! The listening server, for when no host program brings its own.

use std::net::TcpListener;
use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use actix_web::dev::Server;
use actix_web::{App, HttpServer};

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
    let workers = std::thread::available_parallelism().map_or(1, NonZero::get);
    let per_worker = (services.config.limits.connections.get() as usize).div_ceil(workers);
    HttpServer::new(move || App::new().configure(|routes| super::configure(routes, &services)))
        .workers(workers)
        .max_connections(per_worker)
        .keep_alive(KEEP_ALIVE)
        .tcp_nodelay(true)
        .shutdown_signal(shutdown)
        .shutdown_timeout(SHUTDOWN_SECONDS)
        .listen(listener)
        .map(HttpServer::run)
        .map_err(|error| Error::setup(format!("cannot listen: {error}")))
}
