//! RFC 6749 section 6. The policy is in `tokens`.

use crate::oauth::{ClientRequest, OAuth, OAuthError};
use crate::tokens::{IssuedTokens, TokenRequest};

impl OAuth {
    pub(super) async fn refresh_token_grant(
        &self,
        wanted: &TokenRequest<'_>,
        request: &ClientRequest,
    ) -> Result<IssuedTokens, OAuthError> {
        Ok(self.tokens.refresh(wanted, request.params.required("refresh_token")?.expose()).await?)
    }
}
