//! The listening server, for when no host program brings its own.

use std::net::TcpListener;
use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use actix_web::body::MessageBody;
use actix_web::dev::{Server, ServiceRequest, ServiceResponse};
use actix_web::http::ConnectionType;
use actix_web::middleware::{Next, from_fn};
use actix_web::{App, HttpServer};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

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
    let lasting = Arc::new(Semaphore::new(connections * 3 / 4));
    let app =
        move || App::new().wrap(from_fn(close_unless_lasting)).configure(|routes| super::configure(routes, &services));
    let server = HttpServer::new(app)
        .on_connect(move |_, data| {
            if let Ok(permit) = lasting.clone().try_acquire_owned() {
                data.insert(permit);
            }
        })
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

/// A quarter of the places serve one request each. Otherwise idle connections could hold them all, and stop every refresh.
async fn close_unless_lasting(
    request: ServiceRequest,
    next: Next<impl MessageBody>,
) -> actix_web::Result<ServiceResponse<impl MessageBody>> {
    let is_lasting = request.conn_data::<OwnedSemaphorePermit>().is_some();
    let mut response = next.call(request).await?;
    if !is_lasting {
        response.response_mut().head_mut().set_connection_type(ConnectionType::Close);
    }
    Ok(response)
}
