//! Pages for people, and the routes of a browser sign-in.

use actix_web::web::ServiceConfig;

use crate::config::Config;

pub(super) fn routes(_: &mut ServiceConfig, _: &Config) {}
