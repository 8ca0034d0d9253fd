//! Which web pages may read our answers. No policy here lets cookies through.

use std::collections::HashSet;

use actix_cors::Cors;

use crate::config::Config;

const PREFLIGHT_SECONDS: usize = 3600;

/// For metadata and keys.
pub(super) fn open() -> Cors {
    Cors::default()
        .allow_any_origin()
        .send_wildcard()
        .allowed_methods(["GET"])
        .allow_any_header()
        .max_age(PREFLIGHT_SECONDS)
}

/// For the clients' `allowed_origins`.
pub(super) fn for_clients(config: &Config) -> Cors {
    for_origins(config.clients.values().flat_map(|client| &client.allowed_origins))
}

pub(super) fn for_origins<'a>(origins: impl IntoIterator<Item = &'a String>) -> Cors {
    let origins: HashSet<String> = origins.into_iter().cloned().collect();
    Cors::default()
        .allowed_origin_fn(move |origin, _| origin.to_str().is_ok_and(|origin| origins.contains(origin)))
        .allowed_methods(["GET", "POST", "DELETE"])
        .allow_any_header()
        .expose_headers(["www-authenticate", "dpop-nonce", "retry-after"])
        .max_age(PREFLIGHT_SECONDS)
}
