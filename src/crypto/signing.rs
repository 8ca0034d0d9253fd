//! One key that signs JWTs.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, RsaKeyPair};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::jwk::{Jwk, PublicKeyUse, ThumbprintHash};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use super::{CryptoError, Secret, signature_only};

const USUAL_TOKEN_BYTES: usize = 768;

enum Private {
    /// `jsonwebtoken::encode` parses and checks the key anew for each token, which doubles the cost of an access token.
    Parsed(EcdsaKeyPair),
    Encoded(EncodingKey),
}

pub(crate) struct SigningKey {
    /// The `kid`: the key's RFC 7638 thumbprint.
    pub(crate) id: String,
    pub(crate) algorithm: Algorithm,
    pub(crate) jwk: Jwk,
    private: Private,
    public: DecodingKey,
}

impl SigningKey {
    /// A new private key, as PKCS #8.
    pub(crate) fn generate(algorithm: Algorithm) -> Result<Zeroizing<Vec<u8>>, CryptoError> {
        let pkcs8 = match algorithm {
            Algorithm::RS256 => {
                RsaKeyPair::generate(KeySize::Rsa2048).and_then(|pair| pair.as_der()).map(|der| der.as_ref().to_vec())
            }
            _ => EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)
                .and_then(|pair| pair.to_pkcs8v1())
                .map(|der| der.as_ref().to_vec()),
        };
        pkcs8.map(Zeroizing::new).map_err(|_| CryptoError("key generation"))
    }

    pub(crate) fn from_pkcs8(algorithm: Algorithm, pkcs8: &[u8]) -> Result<Self, CryptoError> {
        let unreadable = || CryptoError("reading a signing key");
        let private = match algorithm {
            Algorithm::RS256 => EncodingKey::from_rsa_pem(pem(pkcs8).expose().as_bytes()).map_err(|_| unreadable())?,
            _ => EncodingKey::from_ec_der(pkcs8),
        };
        let mut jwk = Jwk::from_encoding_key(&private, algorithm).map_err(|_| unreadable())?;
        let id = jwk.thumbprint(ThumbprintHash::SHA256).map_err(|_| unreadable())?;
        jwk.common.key_id = Some(id.clone());
        jwk.common.public_key_use = Some(PublicKeyUse::Signature);
        let public = DecodingKey::from_jwk(&jwk).map_err(|_| unreadable())?;
        let private = match algorithm {
            Algorithm::RS256 => Private::Encoded(private),
            _ => Private::Parsed(
                EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, pkcs8).map_err(|_| unreadable())?,
            ),
        };
        Ok(Self { id, algorithm, jwk, private, public })
    }

    pub(crate) fn sign(&self, media_type: &str, claims: &impl Serialize) -> Result<Secret, CryptoError> {
        let mut header = Header::new(self.algorithm);
        header.typ = Some(media_type.to_owned());
        header.kid = Some(self.id.clone());
        let signed = match &self.private {
            Private::Parsed(pair) => sign_es256(pair, &header, claims),
            Private::Encoded(key) => jsonwebtoken::encode(&header, claims, key).ok(),
        };
        signed.map(Secret::new).ok_or(CryptoError("signing"))
    }

    /// Checks the signature alone.
    pub(crate) fn verify<T: DeserializeOwned>(&self, jwt: &str) -> Option<T> {
        jsonwebtoken::decode(jwt, &self.public, &signature_only(self.algorithm)).ok().map(|token| token.claims)
    }
}

/// RFC 7515 section 7.1.
fn sign_es256(pair: &EcdsaKeyPair, header: &Header, claims: &impl Serialize) -> Option<String> {
    let mut json = Vec::with_capacity(USUAL_TOKEN_BYTES);
    serde_json::to_writer(&mut json, header).ok()?;
    let header_length = json.len();
    serde_json::to_writer(&mut json, claims).ok()?;
    let mut token = String::with_capacity(USUAL_TOKEN_BYTES);
    BASE64_URL_SAFE_NO_PAD.encode_string(&json[..header_length], &mut token);
    token.push('.');
    BASE64_URL_SAFE_NO_PAD.encode_string(&json[header_length..], &mut token);
    let signature = pair.sign(&SystemRandom::new(), token.as_bytes()).ok()?;
    token.push('.');
    BASE64_URL_SAFE_NO_PAD.encode_string(signature, &mut token);
    Some(token)
}

/// `jsonwebtoken` takes an RSA key in PKCS #8 only as PEM.
fn pem(pkcs8: &[u8]) -> Secret {
    Secret::new(format!("-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----\n", BASE64_STANDARD.encode(pkcs8)))
}
