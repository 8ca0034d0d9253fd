//! Confirming and changing an account's address and phone number.

use std::sync::Arc;

use super::account::Account;
use super::one_time::Proof;
use super::{Identity, IdentityError, Purpose, TokenFailure, User, names};
use crate::crypto::Secret;
use crate::messages::{Channel, Topic};
use crate::origin::Occasion;
use crate::store::EventKind;

impl Account<'_> {
    /// The caller rotates the stamp.
    pub(crate) fn set_email(&mut self, address: &str, confirmed: bool) -> Result<(), IdentityError> {
        let address = names::email(address)?;
        if self
            .db
            .user_by_name(&self.user.tenant, &names::normalized(&address))?
            .is_some_and(|other| other.id != self.user.id)
        {
            return Err(IdentityError::Taken);
        }
        self.user.set_email(address, confirmed);
        Ok(())
    }
}

impl Identity {
    /// Leaves the stamp alone.
    pub(crate) async fn confirm_email(
        self: &Arc<Self>,
        user_id: &str,
        token: Secret,
        at: &Occasion,
    ) -> Result<(), IdentityError> {
        self.with_account(user_id, at, move |account| {
            account.redeem(&Purpose::of(Purpose::CONFIRM_EMAIL), token.expose())?;
            account.user.email_confirmed = true;
            account.save()?;
            Ok(account.record(EventKind::UserUpdated, &[("change", "email_confirmed")])?)
        })
        .await
    }

    /// Whether the address is free is told only to whoever opens the link. `sign_in` will carry on after the change.
    pub(crate) async fn request_email_change(
        self: &Arc<Self>,
        user_id: &str,
        address: &str,
        sign_in: Option<i64>,
        at: &Occasion,
    ) -> Result<(), IdentityError> {
        let address = names::email(address)?;
        let purpose = Purpose::of(Purpose::CHANGE_EMAIL).with_target(&address);
        self.with_account(user_id, at, move |account| {
            account.check_signed_in(sign_in)?;
            account.send(Topic::ChangeEmail, (Channel::Email, address), Some(&purpose), sign_in)
        })
        .await
    }

    pub(crate) async fn change_email(
        self: &Arc<Self>,
        user_id: &str,
        address: &str,
        token: Secret,
        at: &Occasion,
    ) -> Result<(), IdentityError> {
        let purpose = Purpose::of(Purpose::CHANGE_EMAIL).with_target(address);
        self.with_account(user_id, at, move |account| {
            let Proof::Token(row) = account.redeem(&purpose, token.expose())? else {
                return Err(IdentityError::Token(TokenFailure::WrongPurpose));
            };
            // The spelling that was mailed, not the one that came back.
            account.set_email(&row.target, true)?;
            Ok(account.rotate_stamp("email_changed", row.family_id)?)
        })
        .await
    }

    pub(crate) async fn request_phone_change(
        self: &Arc<Self>,
        user_id: &str,
        number: &str,
        sign_in: Option<i64>,
        at: &Occasion,
    ) -> Result<(), IdentityError> {
        let number = names::phone_number(number)?;
        let purpose = Purpose::of(Purpose::CHANGE_PHONE_NUMBER).with_target(&number);
        self.with_account(user_id, at, move |account| {
            account.check_signed_in(sign_in)?;
            account.send(Topic::ChangePhoneNumber, (Channel::Sms, number), Some(&purpose), None)
        })
        .await
    }

    /// `sign_in` is the family that carries on.
    pub(crate) async fn change_phone_number(
        self: &Arc<Self>,
        user_id: &str,
        number: &str,
        code: Secret,
        sign_in: Option<i64>,
        at: &Occasion,
    ) -> Result<User, IdentityError> {
        let number = names::phone_number(number)?;
        self.with_account(user_id, at, move |account| {
            account.redeem(&Purpose::of(Purpose::CHANGE_PHONE_NUMBER).with_target(&number), code.expose())?;
            (account.user.phone_number, account.user.phone_number_confirmed) = (Some(number), true);
            account.rotate_stamp("phone_number_changed", sign_in)?;
            Ok(account.user.clone())
        })
        .await
    }
}
