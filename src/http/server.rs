//! The listening server, for when no host program brings its own.

use std::cell::Cell;
use std::net::TcpListener;
use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use actix_web::body::MessageBody;
use actix_web::dev::{Payload, Server, ServiceRequest, ServiceResponse};
use actix_web::http::ConnectionType;
use actix_web::middleware::{Next, from_fn};
use actix_web::{App, HttpMessage, HttpServer};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::request::read_within_limits;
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
        move || App::new().wrap(from_fn(guard_connection)).configure(|routes| super::configure(routes, &services));
    let server = HttpServer::new(app)
        .on_connect(move |_, data| {
            data.insert(UnreadBody::default());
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

/// Once a chunked body is dropped, actix waits for the rest without end. While it is held, actix closes the connection.
type UnreadBody = Cell<Option<Payload>>;

async fn guard_connection(
    mut request: ServiceRequest,
    next: Next<impl MessageBody>,
) -> actix_web::Result<ServiceResponse<impl MessageBody>> {
    if request.chunked().unwrap_or(false) {
        read_ahead(&mut request).await?;
    }
    // A quarter of the places serve one request each. Otherwise idle connections could hold them all, and stop every refresh.
    let is_lasting = request.conn_data::<OwnedSemaphorePermit>().is_some();
    let mut response = next.call(request).await?;
    if !is_lasting {
        response.response_mut().head_mut().set_connection_type(ConnectionType::Close);
    }
    Ok(response)
}

/// Also for the routes that would never read it.
async fn read_ahead(request: &mut ServiceRequest) -> actix_web::Result<()> {
    let mut payload = request.take_payload();
    let read = read_within_limits(&mut payload).await;
    if let (Err(_), Some(unread)) = (&read, request.conn_data::<UnreadBody>()) {
        unread.set(Some(payload));
    }
    request.set_payload(read?.into());
    Ok(())
}
