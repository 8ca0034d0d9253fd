//! Password hashes. Every call here takes tens of milliseconds and blocks.

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};

use super::{CryptoError, Secret};

/// Argon2id with OWASP's parameters: 19 MiB, two passes, one lane.
pub(crate) fn hash(password: &Secret) -> Result<String, CryptoError> {
    Argon2::default()
        .hash_password(password.expose().as_bytes())
        .map(|hash| hash.to_string())
        .map_err(|_| CryptoError("password hashing"))
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Wrong,
    /// `upgraded` replaces a stored hash of an older kind.
    Right {
        upgraded: Option<String>,
    },
}

/// Takes as long without a usable hash as with one, so that time reveals no account.
pub(crate) fn verify(password: &Secret, stored: Option<&str>) -> Result<Verdict, CryptoError> {
    let Some(parsed) = stored.and_then(|stored| PasswordHash::new(stored).ok()) else {
        return hash(password).map(|_| Verdict::Wrong);
    };
    Ok(match Argon2::default().verify_password(password.expose().as_bytes(), &parsed) {
        Ok(()) => Verdict::Right { upgraded: None },
        Err(_) => Verdict::Wrong,
    })
}
