//! The server's side of DPoP (RFC 9449): nonces, and that a proof works once across all nodes.

use super::{ClientRequest, ErrorCode, OAuth, OAuthError};
use crate::access::PROOF_REUSED;
use crate::config::Client;
use crate::crypto::dpop::{self, Target};
use crate::crypto::{base64url, same};
use crate::tokens::once::is_new_proof;

const NONCE_PERIOD_SECONDS: i64 = 300;

impl OAuth {
    /// The thumbprint of the key that a token request proves, if it has a proof (section 5).
    pub(super) async fn proven_key(
        &self,
        client: &Client,
        request: &ClientRequest,
    ) -> Result<Option<String>, OAuthError> {
        let invalid = |problem| ErrorCode::InvalidDpopProof.because(problem);
        let Some(proof) = &request.dpop_proof else {
            return if client.require_dpop { Err(invalid("This client must send a DPoP proof.")) } else { Ok(None) };
        };
        let (url, now) = (self.config.issuer.url(request.route), request.at.now);
        let proof = dpop::verify(proof, &Target { method: "POST", url: &url, access_token: None }, now.seconds())
            .map_err(invalid)?;
        // Section 8. The neighbouring periods count too, for clocks that differ and requests on their way.
        let period = now.seconds().div_euclid(NONCE_PERIOD_SECONDS);
        let is_fresh = |nonce: &String| (period - 1..=period + 1).any(|period| same(self.nonce(period), nonce));
        if self.config.dpop.require_nonce && !proof.nonce.as_ref().is_some_and(is_fresh) {
            return Err(OAuthError::UseNonce(self.nonce(period)));
        }
        match is_new_proof(&self.store, &proof, now).await? {
            true => Ok(Some(proof.thumbprint)),
            false => Err(invalid(PROOF_REUSED)),
        }
    }

    fn nonce(&self, period: i64) -> String {
        base64url(self.keys.hashing.fingerprint(&["DPoP nonce", &period.to_string()]))
    }
}
