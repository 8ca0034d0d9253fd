//! An actix API behind a validator.

use actix_web::web::ServiceConfig;
use actix_web::{App, test, web};
use regrant::Config;
use regrant::resource::{AccessToken, Validator, ValidatorBuilder};
use reqwest::header::{HeaderName, HeaderValue};

use crate::support::*;

pub const ORDERS: &str = "https://api.example.test/orders";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Local,
    Entries,
    Introspection,
}

impl Mode {
    pub const ALL: [Self; 3] = [Self::Local, Self::Entries, Self::Introspection];

    pub fn builder(self, server: &Server, audience: &str) -> ValidatorBuilder {
        let builder = match self {
            Self::Local => Validator::local(&server.issuer, audience),
            Self::Entries => Validator::entries(config_of(server), audience),
            Self::Introspection => Validator::introspection(&server.issuer, audience, "api", "api-secret"),
        };
        builder.clock(server.clock.clone())
    }

    pub async fn validator(self, server: &Server) -> Validator {
        self.builder(server, API).build().await.unwrap()
    }
}

pub fn config_of(site: &Site) -> Config {
    Config::from_toml(&std::fs::read_to_string(site.path("regrant.toml")).unwrap(), site.path("")).unwrap()
}

pub async fn respond(routes: impl FnOnce(&mut ServiceConfig), request: test::TestRequest) -> Answer {
    let app = test::init_service(App::new().configure(routes)).await;
    let response = test::call_service(&app, request.to_request()).await;
    let headers = response.headers().iter().map(|(name, value)| {
        (name.as_str().parse::<HeaderName>().unwrap(), HeaderValue::from_bytes(value.as_bytes()).unwrap())
    });
    let (status, headers) = (response.status().as_u16(), headers.collect());
    let text = String::from_utf8(test::read_body(response).await.into()).unwrap();
    Answer { status, headers, json: serde_json::from_str(&text).unwrap_or_default(), text }
}

pub fn get(path: &str, headers: &[(&str, &str)]) -> test::TestRequest {
    headers.iter().fold(test::TestRequest::get().uri(path), |request, &header| request.append_header(header))
}

pub async fn show_claims(token: AccessToken) -> web::Json<serde_json::Value> {
    web::Json(token.claims().clone().into())
}

/// `GET /orders`, which answers with the token's claims.
pub async fn call(validator: &Validator, headers: &[(&str, &str)]) -> Answer {
    let orders = web::resource("/orders").get(show_claims).wrap(validator.clone());
    respond(|routes| _ = routes.service(orders), get("/orders", headers)).await
}

pub async fn bearer(validator: &Validator, token: &str) -> Answer {
    call(validator, &[("authorization", &format!("Bearer {token}"))]).await
}

pub async fn bound(validator: &Validator, token: &str, proof: &str) -> Answer {
    call(validator, &[("authorization", &format!("DPoP {token}")), ("dpop", proof)]).await
}

#[track_caller]
pub fn assert_challenge(answer: Answer, scheme: &str, error: &str) {
    let answer = answer.expect(if error == "insufficient_scope" { 403 } else { 401 });
    let challenge = answer.header("www-authenticate");
    assert!(challenge.starts_with(&format!(r#"{scheme} error="{error}""#)), "{challenge}");
}

#[track_caller]
pub fn assert_invalid(answer: Answer) {
    assert_challenge(answer, "Bearer", "invalid_token");
}

#[track_caller]
pub fn assert_unavailable(answer: Answer) {
    let answer = answer.expect(503);
    assert_eq!(answer.json["error"], "temporarily_unavailable");
    assert_eq!((answer.header("retry-after"), answer.header("www-authenticate")), ("1", ""));
}

/// Makes every query of `table` fail until `mend_table`.
pub fn break_table(site: &Site, table: &str) {
    site.database.execute(&format!("ALTER TABLE {table} RENAME TO away"));
}

pub fn mend_table(site: &Site, table: &str) {
    site.database.execute(&format!("ALTER TABLE away RENAME TO {table}"));
}
