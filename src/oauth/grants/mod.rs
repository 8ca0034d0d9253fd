//! The token endpoint: what all grants share, and one file for each.

mod client_credentials;
mod password;
mod refresh_token;

use super::{ClientRequest, ErrorCode, OAuth, OAuthError};
use crate::config::GrantType;
use crate::tokens::{IssuedTokens, TokenRequest};

impl OAuth {
    /// RFC 6749 section 3.2.
    pub(crate) async fn token(&self, request: &ClientRequest) -> Result<IssuedTokens, OAuthError> {
        let client = self.authenticate(request).await?;
        let name = request.params.required("grant_type")?.expose();
        let unsupported = || ErrorCode::UnsupportedGrantType.because("This grant_type is not supported.");
        let grant = GrantType::ALL.into_iter().find(|grant| grant.as_str() == name).ok_or_else(unsupported)?;
        if !client.may_use(grant) {
            log::info!("client {:?} was refused: its grant_types lack {name}", client.id);
            return Err(ErrorCode::UnauthorizedClient.because(format!("This client may not use the {name} grant.")));
        }
        let wanted = TokenRequest {
            client,
            scopes: request.params.scopes()?,
            resources: request.params.resources()?,
            key_thumbprint: self.proven_key(client, request).await?,
            at: request.at.clone(),
        };
        match grant {
            GrantType::RefreshToken => self.refresh_token_grant(&wanted, request).await,
            GrantType::ClientCredentials => self.client_credentials_grant(&wanted).await,
            GrantType::Password => self.password_grant(&wanted, request).await,
            GrantType::AuthorizationCode | GrantType::DeviceCode => Err(unsupported()),
        }
    }
}
