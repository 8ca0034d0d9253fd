//! Whether a family still counts. Every check of every token goes through here.

use super::Refusal;
use crate::clock::Time;
use crate::store::{Family, Standing, User, UserStanding};

impl Standing {
    pub(crate) fn of(family: &Family, user: Option<&User>) -> Self {
        Self {
            revoked_reason: family.revoked_reason,
            expires_at: family.expires_at,
            security_stamp: family.security_stamp.clone(),
            user: user.map(|user| UserStanding { security_stamp: user.security_stamp.clone(), active: user.active }),
        }
    }

    /// Comparing stamps here, at each use, is what ends a sign-in that raced a password change.
    pub(crate) fn check(&self, now: Time) -> Result<(), Refusal> {
        if let Some(reason) = self.revoked_reason {
            return Err(Refusal::FamilyRevoked(reason));
        }
        if now >= self.expires_at {
            return Err(Refusal::FamilyExpired);
        }
        match (&self.security_stamp, &self.user) {
            (None, _) => Ok(()),
            (Some(_), None) => Err(Refusal::UserGone),
            (Some(_), Some(user)) if !user.active => Err(Refusal::UserDisabled),
            (Some(stamp), Some(user)) if *stamp != user.security_stamp => Err(Refusal::StampChanged),
            (Some(_), Some(_)) => Ok(()),
        }
    }
}
