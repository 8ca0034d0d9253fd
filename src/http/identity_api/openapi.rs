//! The API's part of `/openapi.json`.

use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{self, Response};
use utoipa::{Modify, OpenApi};

use super::{links, login, manage, registration};

/// What any route can answer.
const FAILURES: [(&str, &str); 7] = [
    ("400", "Empty for a malformed request; else `application/problem+json` with `errors`, keyed as in ASP.NET"),
    ("401", "Empty without a valid token or cookie; for a sign-in, `application/problem+json` with `detail`"),
    ("403", "A page of another origin used or asked for the cookie"),
    ("413", "The body is larger than 64 KiB"),
    ("415", "The body is not `application/json`"),
    ("429", "Too many failures or messages; see `Retry-After`"),
    ("503", "The server cannot answer now; keep the tokens and try again"),
];

#[derive(OpenApi)]
#[openapi(
    paths(
        registration::register,
        registration::confirm_email,
        registration::resend_confirmation,
        registration::forgot_password,
        registration::reset_password,
        login::login,
        login::refresh,
        login::logout,
        login::send_code,
        manage::two_factor,
        manage::info,
        manage::change_info,
        manage::request_phone_change,
        manage::confirm_phone_number,
        links::issue_token,
        links::list,
        links::link,
        links::unlink,
        links::login,
    ),
    modifiers(&Shared)
)]
pub(in crate::http) struct IdentityApi;

struct Shared;

impl Modify for Shared {
    fn modify(&self, document: &mut openapi::OpenApi) {
        let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
        document.components.get_or_insert_default().add_security_scheme("identity_token", bearer);
        let routes = document.paths.paths.values_mut();
        for operation in routes.flat_map(|route| [&mut route.get, &mut route.post, &mut route.delete]).flatten() {
            operation.tags = Some(vec!["identity".to_owned()]);
            for (status, description) in FAILURES {
                operation.responses.responses.insert(status.to_owned(), Response::new(description).into());
            }
        }
    }
}
