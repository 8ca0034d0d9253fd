//! `private_key_jwt`: a client signs a JWT instead of sending a secret (RFC 7523 sections 2.2 and 3).

use jsonwebtoken::{DecodingKey, Validation};
use serde::Deserialize;

use super::client_auth::invalid_client;
use super::{ClientRequest, ErrorCode, OAuth, OAuthError, TOKEN_ROUTE};
use crate::clock::Time;
use crate::config::Client;
use crate::crypto::dpop::CLIENT_ALGORITHMS;
use crate::crypto::{base64url, sha256};

const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const CLOCK_TOLERANCE_SECONDS: i64 = 60;
/// Each `jti` is remembered until its assertion expires.
const LONGEST_LIFE_SECONDS: i64 = 3600;

#[derive(Deserialize)]
struct Claims {
    iss: String,
    sub: String,
    jti: String,
    exp: f64,
    nbf: Option<f64>,
}

impl OAuth {
    pub(super) async fn authenticate_by_assertion(
        &self,
        assertion: &str,
        request: &ClientRequest,
    ) -> Result<&Client, OAuthError> {
        if request.params.get("client_assertion_type") != Some(ASSERTION_TYPE) {
            return Err(
                ErrorCode::InvalidRequest.because(format!("The client_assertion_type must be {ASSERTION_TYPE}."))
            );
        }
        let claims: Claims =
            jsonwebtoken::dangerous::insecure_decode_claims(assertion).map_err(|_| invalid_client())?;
        let client = self.config.clients.get(&claims.sub).ok_or_else(invalid_client)?;
        let refuse = |cause: &str| {
            log::info!("client {:?} was refused: its assertion {cause}", client.id);
            invalid_client()
        };
        if claims.iss != client.id || !self.is_signed_for_us(assertion, client, request.route) {
            return Err(refuse("has the wrong issuer, audience, algorithm or signature"));
        }
        let now = request.at.now.seconds();
        let valid_until = (claims.exp as i64).saturating_add(CLOCK_TOLERANCE_SECONDS);
        let begun = claims.nbf.is_none_or(|nbf| nbf as i64 <= now + CLOCK_TOLERANCE_SECONDS);
        if !begun || now >= valid_until || valid_until > now + LONGEST_LIFE_SECONDS + 2 * CLOCK_TOLERANCE_SECONDS {
            return Err(refuse("has expired, is not valid yet, or lives longer than an hour"));
        }
        let name = format!("assertion {}", base64url(sha256(format!("{}\n{}", client.id, claims.jti))));
        match self.is_first_use(name, request.at.now, Time::from_seconds(valid_until + CLOCK_TOLERANCE_SECONDS)).await?
        {
            true => Ok(client),
            false => Err(refuse("has been used before")),
        }
    }

    fn is_signed_for_us(&self, assertion: &str, client: &Client, route: &str) -> bool {
        let Some(header) =
            jsonwebtoken::decode_header(assertion).ok().filter(|header| CLIENT_ALGORITHMS.contains(&header.alg))
        else {
            return false;
        };
        let mut validation = Validation::new(header.alg);
        validation.validate_exp = false;
        validation.set_required_spec_claims(&["aud"]);
        validation.set_audience(&[
            self.config.issuer(),
            &self.config.issuer.url(TOKEN_ROUTE),
            &self.config.issuer.url(route),
        ]);
        client
            .keys
            .iter()
            .flat_map(|set| &set.keys)
            .filter(|key| header.kid.is_none() || key.common.key_id.is_none() || key.common.key_id == header.kid)
            .filter_map(|key| DecodingKey::from_jwk(key).ok())
            .any(|key| jsonwebtoken::decode::<Claims>(assertion, &key, &validation).is_ok())
    }
}
