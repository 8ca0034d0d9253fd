//! The OAuth protocol: client authentication, grants, introspection, revocation and metadata.

mod assertion;
mod bearer;
mod client_auth;
mod dpop;
mod error;
mod grants;
mod introspection;
mod metadata;
mod params;
mod revocation;

use std::sync::Arc;

pub(crate) use bearer::{BearerError, BearerRequest};
pub(crate) use error::{ErrorCode, OAuthError};
pub(crate) use params::Params;

use crate::config::Config;
use crate::crypto::Secret;
use crate::identity::Identity;
use crate::keys::Keys;
use crate::origin::Occasion;
use crate::store::Store;
use crate::tokens::Tokens;

pub(crate) const TOKEN_ROUTE: &str = "/connect/token";
pub(crate) const INTROSPECTION_ROUTE: &str = "/connect/introspect";
pub(crate) const REVOCATION_ROUTE: &str = "/connect/revocation";
pub(crate) const KEYS_ROUTE: &str = "/.well-known/jwks.json";

pub(crate) struct OAuth {
    pub(crate) config: Arc<Config>,
    pub(crate) store: Arc<Store>,
    pub(crate) keys: Arc<Keys>,
    pub(crate) tokens: Arc<Tokens>,
    pub(crate) identity: Arc<Identity>,
}

/// A form that a client posted to one of the `/connect` routes.
pub(crate) struct ClientRequest {
    pub(crate) route: &'static str,
    pub(crate) params: Params,
    pub(crate) authorization: Option<Secret>,
    pub(crate) dpop_proof: Option<String>,
    /// The `__tenant` header.
    pub(crate) tenant: Option<String>,
    pub(crate) at: Occasion,
}
