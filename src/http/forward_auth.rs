//! A reverse proxy's check of a bearer token.

use actix_web::web::ServiceConfig;

use crate::config::Config;

pub(super) fn routes(_: &mut ServiceConfig, _: &Config) {}
