//! A shop whose customers hand their sign-in over from a phone to a kiosk, with a QR code.

use std::time::Duration;

use actix_web::http::header::{CacheControl, CacheDirective};
use actix_web::{HttpResponse, error, web};
use regrant::resource::{AccessToken, Validator};
use regrant::{Builder, ErrorKind, Regrant, SignIn};
use regrant::{ConsumedToken, ConsumedTokenPolicy, Decision, DefaultConsumedTokenPolicy};
use regrant::{LinkTokenProvider, TokenContext, TokenProvider};
use serde::{Deserialize, Serialize};
use serde_json::json;

const KIOSK: &str = "kiosk";
const KIOSK_GRACE: Duration = Duration::from_secs(600);
const PROVIDER: &str = "handover";
const PURPOSE: &str = "SignInAtKiosk";

/// A kiosk's network drops for minutes, so it may retry for longer: from where it stands, and nowhere else.
struct PatientWithKiosks;

impl ConsumedTokenPolicy for PatientWithKiosks {
    fn decide(&self, token: &ConsumedToken<'_>) -> Decision {
        if token.client_id == KIOSK && token.successor_age < KIOSK_GRACE && !token.from_elsewhere {
            Decision::Retry
        } else {
            DefaultConsumedTokenPolicy.decide(token)
        }
    }

    fn longest_window(&self) -> Duration {
        KIOSK_GRACE
    }
}

/// Link tokens with a prefix, by which the kiosk's scanner tells them from other codes.
struct Handovers(LinkTokenProvider);

impl TokenProvider for Handovers {
    fn generate(&self, context: &TokenContext<'_>) -> String {
        format!("handover{}", self.0.generate(context))
    }

    fn lifetime(&self, context: &TokenContext<'_>) -> Duration {
        self.0.lifetime(context)
    }

    fn is_guessable(&self) -> bool {
        self.0.is_guessable()
    }
}

pub fn customise(builder: Builder) -> Builder {
    builder
        .consumed_token_policy(PatientWithKiosks)
        .token_provider(PROVIDER, Handovers(LinkTokenProvider::new(Duration::from_secs(60))))
}

pub fn configure(routes: &mut web::ServiceConfig, regrant: &Regrant, validator: &Validator) {
    regrant.configure(routes);
    routes
        .app_data(web::Data::new(regrant.clone()))
        .service(web::resource("/handover").post(hand_over).wrap(validator.clone()))
        .service(web::resource("/handover/redeem").post(redeem));
}

/// What the QR code holds.
#[derive(Serialize, Deserialize)]
struct Ticket {
    user_id: String,
    token: String,
}

async fn hand_over(token: AccessToken, regrant: web::Data<Regrant>) -> actix_web::Result<HttpResponse> {
    let user_id = token.user_id().ok_or_else(|| error::ErrorForbidden("Only a user has a sign-in to hand over."))?;
    let issued = regrant.issue_identity_token(user_id, PROVIDER, PURPOSE).await.map_err(failure)?;
    Ok(uncached(Ticket { user_id: user_id.to_owned(), token: issued.token().to_owned() }))
}

async fn redeem(ticket: web::Json<Ticket>, regrant: web::Data<Regrant>) -> actix_web::Result<HttpResponse> {
    match regrant.redeem_identity_token(&ticket.user_id, PROVIDER, PURPOSE, &ticket.token).await.map_err(failure)? {
        Ok(()) => Ok(uncached(regrant.sign_in(SignIn::new(&ticket.user_id, KIOSK)).await.map_err(failure)?)),
        Err(reason) => Ok(HttpResponse::BadRequest().json(json!({ "reason": reason }))),
    }
}

fn uncached(body: impl Serialize) -> HttpResponse {
    HttpResponse::Ok().insert_header(CacheControl(vec![CacheDirective::NoStore])).json(body)
}

fn failure(cause: regrant::Error) -> actix_web::Error {
    log::warn!("a handover failed: {cause}");
    match cause.kind() {
        ErrorKind::NotFound | ErrorKind::Refused => error::ErrorBadRequest("This sign-in cannot be handed over."),
        _ => error::ErrorServiceUnavailable("Try again."),
    }
}
