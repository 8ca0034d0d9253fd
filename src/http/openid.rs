//! The routes of browser and device sign-ins that clients call themselves.

use actix_web::web::ServiceConfig;

use crate::config::Config;

pub(super) fn routes(_: &mut ServiceConfig, _: &Config) {}
