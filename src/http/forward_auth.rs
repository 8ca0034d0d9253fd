//! A reverse proxy's check of an access token.

use actix_web::http::StatusCode;
use actix_web::web::{self, ServiceConfig};
use actix_web::{HttpRequest, HttpResponse};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use url::form_urlencoded;

use super::errors::{denied, uncached};
use super::request::single_header;
use super::{State, resource};
use crate::access::Credentials;
use crate::config::Config;
use crate::oauth::{BearerError, BearerRequest, ErrorCode, OAuthError, Params};
use crate::tokens::AccessToken;

/// With every byte beyond ASCII: what could end a header, be trimmed from it, or split a list.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b',').add(b'"').add(b'\\');

/// For any method, since some proxies repeat the client's.
pub(super) fn routes(routes: &mut ServiceConfig, config: &Config) {
    routes.service(resource(config, "/connect/forward-auth").route(web::to(check)));
}

async fn check(request: HttpRequest, state: State) -> Result<HttpResponse, OAuthError> {
    let query = request.query_string().as_bytes();
    // A misspelt or empty `scope` would let in every token of the audience.
    if !form_urlencoded::parse(query)
        .all(|(name, value)| matches!(&*name, "audience" | "scope") && !value.trim().is_empty())
    {
        return Err(ErrorCode::InvalidRequest.because("The parameters are 'audience' and 'scope', each with a value."));
    }
    let params = Params::parse(query)?;
    let (audience, scopes) = (params.required("audience")?.expose(), params.scopes()?.unwrap_or_default());

    let (credentials, original) = (Credentials::from_headers(request.headers()), original(&request));
    let target = original.as_ref().map(|(method, url)| (*method, url.as_str()));
    let checked =
        state.oauth.check_bearer(&BearerRequest { credentials: &credentials, target, now: state.now() }).await;
    let admitted = checked.and_then(|token| match token.is_for(audience) {
        true => token.check_scopes(scopes.as_str()).map(|()| token),
        false => Err(BearerError::InvalidToken),
    });
    Ok(admitted.map_or_else(|denial| denied(&denial, &credentials.schemes()), |token| identity(&token)))
}

/// The method and URL of the client's request to the proxy.
fn original(request: &HttpRequest) -> Option<(&str, String)> {
    let header = |name: &'static str| single_header(request, name).ok().flatten();
    let scheme = header("x-forwarded-proto").filter(|scheme| matches!(*scheme, "http" | "https"))?;
    let host = header("x-forwarded-host").filter(|host| !host.contains(['/', '\\', '?', '#', '@']))?;
    let uri = header("x-forwarded-uri").filter(|uri| uri.starts_with('/'))?;
    Some((header("x-forwarded-method")?, format!("{scheme}://{host}{uri}")))
}

/// Every header is always sent, if only empty, so that it replaces one that the client made up.
fn identity(token: &AccessToken) -> HttpResponse {
    let escaped = |text: &str| utf8_percent_encode(text, ESCAPED).to_string();
    let email_verified = token.claims.get("email_verified").is_some_and(|verified| *verified == true);
    let mut response = uncached(StatusCode::OK);
    for header in [
        ("x-auth-subject", escaped(token.subject())),
        ("x-auth-user", escaped(token.user_id().unwrap_or_default())),
        ("x-auth-client", escaped(token.client_id())),
        ("x-auth-tenant", escaped(token.text("tenant"))),
        ("x-auth-scope", token.text("scope").to_owned()),
        ("x-auth-roles", token.roles().map(escaped).collect::<Vec<_>>().join(",")),
        ("x-auth-email", escaped(token.text("email"))),
        ("x-auth-email-verified", email_verified.to_string()),
    ] {
        response.insert_header(header);
    }
    response.finish()
}
