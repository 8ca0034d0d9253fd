//! The admin API, its OpenAPI description, and the metrics.

mod error;
mod guard;
mod history;
mod identity_tokens;
mod metrics;
mod openapi;
mod paging;
mod users;

use actix_web::web::ServiceConfig;

use super::resource;
use crate::config::Config;

pub(super) fn routes(routes: &mut ServiceConfig, config: &Config) {
    let at = |route| resource(config, route);
    routes
        .service(at("/admin/users").get(users::list).post(users::create))
        .service(at("/admin/users/{id}").get(users::show).patch(users::update).delete(users::delete))
        .service(at("/admin/users/{id}/sign-out").post(users::sign_out))
        .service(at("/admin/users/{id}/tokens").post(identity_tokens::issue).delete(identity_tokens::remove))
        .service(at("/admin/users/{id}/tokens/verify").post(identity_tokens::verify))
        .service(at("/admin/users/{id}/security-stamp").post(identity_tokens::rotate_stamp))
        .service(at("/admin/users/{id}/families").get(history::families))
        .service(at("/admin/families/{id}").get(history::family))
        .service(at("/admin/families/{id}/revoke").post(history::revoke))
        .service(at("/admin/events").get(history::events))
        .service(at("/admin/tokens/explain").post(history::explain))
        .service(at("/metrics").get(metrics::scrape))
        .service(at("/openapi.json").get(openapi::describe));
}
