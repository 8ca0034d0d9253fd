//! ASP.NET Core Identity's JSON API.

use actix_web::web::ServiceConfig;

use crate::config::Config;

pub(super) fn routes(_: &mut ServiceConfig, _: &Config) {}
