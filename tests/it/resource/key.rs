//! A client's own key, and what it signs.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::support::*;

pub struct Key {
    private: EncodingKey,
    pub jwk: Value,
}

pub fn encoded(json: &Value) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(json.to_string())
}

fn hash(text: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(text))
}

/// `base` with the members of `changes`; a null removes one.
pub fn changed(base: &Value, changes: &Value) -> Value {
    let mut members = base.as_object().unwrap().clone();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    members.into()
}

impl Key {
    pub fn new() -> Self {
        let pkcs8 = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap().to_pkcs8v1().unwrap();
        let private = EncodingKey::from_ec_der(pkcs8.as_ref());
        Self { jwk: json!(Jwk::from_encoding_key(&private, Algorithm::ES256).unwrap()), private }
    }

    /// RFC 7638.
    pub fn thumbprint(&self) -> String {
        hash(&format!(r#"{{"crv":"P-256","kty":"EC","x":{},"y":{}}}"#, self.jwk["x"], self.jwk["y"]))
    }

    pub fn sign(&self, header: &Value, claims: &Value) -> String {
        let message = format!("{}.{}", encoded(&changed(&json!({ "alg": "ES256" }), header)), encoded(claims));
        let signature = jsonwebtoken::crypto::sign(message.as_bytes(), &self.private, Algorithm::ES256).unwrap();
        format!("{message}.{signature}")
    }

    /// A proof for the token endpoint, with changes to its header and claims.
    pub fn proof_with(&self, server: &Server, header: &Value, claims: &Value) -> String {
        let usual = json!({
            "jti": uuid::Uuid::new_v4(),
            "htm": "POST",
            "htu": format!("{}/connect/token", server.issuer),
            "iat": server.clock.seconds(),
        });
        self.sign(&changed(&json!({ "typ": "dpop+jwt", "jwk": self.jwk }), header), &changed(&usual, claims))
    }

    pub fn proof(&self, server: &Server) -> String {
        self.proof_with(server, &json!({}), &json!({}))
    }

    pub fn proof_for(&self, server: &Server, method: &str, url: &str, token: &str) -> String {
        self.proof_with(server, &json!({}), &json!({ "htm": method, "htu": url, "ath": hash(token) }))
    }

    /// Signs `USER` in to `client` with this key.
    pub async fn sign_in(&self, server: &Server, client: &str) -> Tokens {
        sign_in_with(server, client, &self.proof(server)).await.tokens()
    }

    pub async fn refresh(&self, server: &Server, client: &str, token: &str) -> Answer {
        let fields = [("grant_type", "refresh_token"), ("refresh_token", token)];
        send(server.form("/connect/token", client, &fields).header("dpop", self.proof(server))).await
    }
}

pub async fn sign_in_with(server: &Server, client: &str, proof: &str) -> Answer {
    let fields = [("grant_type", "password"), ("username", USER), ("password", PASSWORD)];
    send(server.form("/connect/token", client, &fields).header("dpop", proof)).await
}
