//! What operators use: the admin API, explanations, events, keys, metrics and logs.

mod guard;

use reqwest::Method;
use serde_json::Value;

use crate::support::{Answer, Server, send};

/// A request with a fresh admin token; a `Null` body is none.
async fn admin(server: &Server, method: Method, route: &str, body: Value) -> Answer {
    let request = server.request(method, route).bearer_auth(server.client_token("admin").await);
    send(if body.is_null() { request } else { request.json(&body) }).await
}

async fn post(server: &Server, route: &str, body: Value) -> Answer {
    admin(server, Method::POST, route, body).await
}

async fn delete(server: &Server, route: &str) -> Answer {
    admin(server, Method::DELETE, route, Value::Null).await
}
