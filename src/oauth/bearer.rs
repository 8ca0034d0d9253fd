//! Access tokens presented to our own protected routes (RFC 6750 section 2.1, RFC 9449 section 7).

use super::OAuth;
use super::client_auth::credentials;
use super::dpop::PROOF_REUSED;
use crate::clock::Time;
use crate::crypto::dpop::{self, Target};
use crate::fault::Fault;
use crate::tokens::{AccessToken, TokenError};

pub(crate) struct BearerRequest<'a> {
    pub(crate) authorization: Option<&'a str>,
    pub(crate) dpop_proof: Option<&'a str>,
    /// What a proof must have been made for.
    pub(crate) method: &'a str,
    pub(crate) url: &'a str,
    pub(crate) now: Time,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BearerError {
    #[error("The request has no access token.")]
    Missing,
    #[error("The access token is invalid, expired or revoked.")]
    InvalidToken,
    #[error("{0}")]
    InvalidProof(&'static str),
    /// With the scopes that are needed.
    #[error("The access token lacks a required scope.")]
    InsufficientScope(String),
    #[error(transparent)]
    Fault(#[from] Fault),
}

impl OAuth {
    /// The token is ours and counts. Its audience and scopes are the caller's to judge.
    pub(crate) async fn check_bearer(&self, request: &BearerRequest<'_>) -> Result<AccessToken, BearerError> {
        let header = request.authorization.ok_or(BearerError::Missing)?;
        let as_dpop = credentials(header, "DPoP");
        let token = as_dpop.or_else(|| credentials(header, "Bearer")).ok_or(BearerError::Missing)?;
        let access = self.tokens.check_access_token(token, request.now).await.map_err(|error| match error {
            TokenError::Refused(_) => BearerError::InvalidToken,
            TokenError::Fault(fault) => fault.into(),
        })?;
        // RFC 9449 section 7.2: a bound token must not pass as a bearer token.
        if access.key_thumbprint().is_some() != as_dpop.is_some() {
            return Err(BearerError::InvalidToken);
        }
        if let Some(thumbprint) = access.key_thumbprint() {
            let proof = request.dpop_proof.ok_or(BearerError::InvalidProof("The request has no DPoP proof."))?;
            let target = Target { method: request.method, url: request.url, access_token: Some(token) };
            let proof = dpop::verify(proof, &target, request.now.seconds()).map_err(BearerError::InvalidProof)?;
            if proof.thumbprint != thumbprint {
                return Err(BearerError::InvalidProof("The proof's key is not the one that the token is bound to."));
            }
            if !self.is_new_proof(&proof, request.now).await? {
                return Err(BearerError::InvalidProof(PROOF_REUSED));
            }
        }
        Ok(access)
    }
}
