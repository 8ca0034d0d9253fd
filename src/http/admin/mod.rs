//! The admin API.

mod error;
mod guard;
mod identity_tokens;

use actix_web::web::ServiceConfig;

use super::resource;
use crate::config::Config;

pub(super) fn routes(routes: &mut ServiceConfig, config: &Config) {
    let at = |route| resource(config, route);
    routes
        .service(at("/admin/users/{id}/tokens").post(identity_tokens::issue).delete(identity_tokens::remove))
        .service(at("/admin/users/{id}/tokens/verify").post(identity_tokens::verify))
        .service(at("/admin/users/{id}/security-stamp").post(identity_tokens::rotate_stamp));
}
