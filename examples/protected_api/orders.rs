//! The routes. They are the same in every mode of validation.

use actix_web::{HttpResponse, web};
use regrant::resource::{AccessToken, Rejection, Validator};
use serde_json::json;

pub fn configure(routes: &mut web::ServiceConfig, validator: &Validator) {
    routes.route("/health", web::get().to(HttpResponse::Ok)).service(
        web::scope("/orders")
            .route("", web::get().to(list))
            .route("/{id}", web::delete().to(cancel))
            .wrap(validator.requiring("orders")),
    );
}

async fn list(token: AccessToken) -> HttpResponse {
    HttpResponse::Ok().json(json!({ "owner": token.subject(), "orders": [] }))
}

async fn cancel(token: AccessToken) -> Result<HttpResponse, Rejection> {
    token.require_scope("orders:write")?;
    Ok(HttpResponse::NoContent().finish())
}
