//! RFC 8414. It advertises only what works.

use serde_json::{Value, json};

use super::{INTROSPECTION_ROUTE, KEYS_ROUTE, OAuth, REVOCATION_ROUTE, TOKEN_ROUTE};
use crate::crypto::dpop::CLIENT_ALGORITHMS;

const WITH_CREDENTIALS: [&str; 3] = ["client_secret_basic", "client_secret_post", "private_key_jwt"];

impl OAuth {
    pub(crate) fn metadata(&self) -> Value {
        let issuer = &self.config.issuer;
        let any_client: Vec<&str> = WITH_CREDENTIALS.into_iter().chain(["none"]).collect();
        let mut metadata = json!({
            "issuer": issuer.as_str(),
            "jwks_uri": issuer.url(KEYS_ROUTE),
            "response_types_supported": [],
            "grant_types_supported": ["refresh_token", "client_credentials", "password"],
            "dpop_signing_alg_values_supported": CLIENT_ALGORITHMS,
        });
        let mut endpoint = |name: &str, route: &str, methods: &[&str]| {
            metadata[format!("{name}_endpoint")] = issuer.url(route).into();
            metadata[format!("{name}_endpoint_auth_methods_supported")] = methods.into();
            metadata[format!("{name}_endpoint_auth_signing_alg_values_supported")] = json!(CLIENT_ALGORITHMS);
        };
        endpoint("token", TOKEN_ROUTE, &any_client);
        endpoint("introspection", INTROSPECTION_ROUTE, &WITH_CREDENTIALS);
        if self.config.token_storage {
            endpoint("revocation", REVOCATION_ROUTE, &any_client);
        }
        metadata
    }
}
