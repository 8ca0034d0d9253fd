//! DPoP proofs (RFC 9449): the checks that need no memory of earlier proofs.

use jsonwebtoken::jwk::ThumbprintHash;
use jsonwebtoken::{Algorithm, DecodingKey};
use serde::Deserialize;
use url::Url;

use super::{base64url, sha256, signature_only};

/// The asymmetric algorithms accepted from clients, in proofs and in assertions.
pub(crate) const CLIENT_ALGORITHMS: [Algorithm; 5] =
    [Algorithm::ES256, Algorithm::ES384, Algorithm::RS256, Algorithm::PS256, Algorithm::EdDSA];

/// How far `iat` may lie from the present, either way.
const MAX_AGE_SECONDS: i64 = 120;
const MAX_LENGTH: usize = 8192;

/// The request that a proof must have been made for.
pub(crate) struct Target<'a> {
    pub(crate) method: &'a str,
    pub(crate) url: &'a str,
    pub(crate) access_token: Option<&'a str>,
}

#[derive(Debug)]
pub(crate) struct Proof {
    /// The RFC 7638 thumbprint of the client's key.
    pub(crate) thumbprint: String,
    /// The caller must accept this value once only, until `expires_at`.
    pub(crate) replay_key: String,
    /// Unix seconds.
    pub(crate) expires_at: i64,
    #[cfg(feature = "server")]
    pub(crate) nonce: Option<String>,
}

#[derive(Deserialize)]
struct Claims {
    jti: String,
    htm: String,
    htu: String,
    iat: f64,
    ath: Option<String>,
    #[cfg(feature = "server")]
    nonce: Option<String>,
}

/// RFC 9449 section 4.3. `now` is in Unix seconds; the error is fit for `error_description`.
pub(crate) fn verify(proof: &str, target: &Target<'_>, now: i64) -> Result<Proof, &'static str> {
    let require = |holds: bool, problem: &'static str| if holds { Ok(()) } else { Err(problem) };
    require(proof.len() <= MAX_LENGTH, "The proof is too long.")?;
    let header = jsonwebtoken::decode_header(proof).map_err(|_| "The proof is not a JWT.")?;
    require(header.typ.as_deref() == Some("dpop+jwt"), "The proof's typ must be dpop+jwt.")?;
    require(CLIENT_ALGORITHMS.contains(&header.alg), "The proof's algorithm is not supported.")?;
    require(header.crit.is_none(), "The proof has a critical header that is not supported.")?;
    require(!holds_private_key(proof), "The proof's jwk must not hold a private key.")?;

    let jwk = header.jwk.ok_or("The proof has no jwk header.")?;
    let unusable = |_| "The proof's jwk is not a usable public key.";
    let key = DecodingKey::from_jwk(&jwk).map_err(unusable)?;
    let claims: Claims = jsonwebtoken::decode(proof, &key, &signature_only(header.alg))
        .map_err(|_| "The proof's signature is wrong, or it lacks jti, htm, htu or iat.")?
        .claims;

    require(!claims.jti.is_empty(), "The proof's jti is empty.")?;
    require(claims.htm == target.method, "The proof's htm is not this request's method.")?;
    let url = without_query(&claims.htu);
    require(url.is_some() && url == without_query(target.url), "The proof's htu is not this request's URL.")?;
    let issued_at = claims.iat as i64;
    require(now.abs_diff(issued_at) <= MAX_AGE_SECONDS.unsigned_abs(), "The proof's iat is too far from now.")?;
    if let Some(token) = target.access_token {
        require(claims.ath == Some(base64url(sha256(token))), "The proof's ath is not this access token's hash.")?;
    }

    let thumbprint = jwk.thumbprint(ThumbprintHash::SHA256).map_err(unusable)?;
    Ok(Proof {
        replay_key: base64url(sha256(format!("{thumbprint} {}", claims.jti))),
        thumbprint,
        // Twice the age, for nodes whose clocks differ.
        expires_at: issued_at + 2 * MAX_AGE_SECONDS,
        #[cfg(feature = "server")]
        nonce: claims.nonce,
    })
}

fn without_query(url: &str) -> Option<Url> {
    let mut url = Url::parse(url).ok()?;
    url.set_query(None);
    url.set_fragment(None);
    Some(url)
}

/// The typed header drops private members, so this looks at the raw one.
fn holds_private_key(proof: &str) -> bool {
    use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
    proof
        .split('.')
        .next()
        .and_then(|header| BASE64_URL_SAFE_NO_PAD.decode(header).ok())
        .and_then(|header| serde_json::from_slice::<serde_json::Value>(&header).ok())
        .is_some_and(|header| header.pointer("/jwk/d").is_some())
}
