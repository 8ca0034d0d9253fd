//! `/l/{token}`: the page of a mailed link. Opening it changes nothing, because mail scanners do that first.

use actix_web::http::StatusCode;

use super::form::Field;
use super::page::Page;
use super::reply::{Early, Outcome, retry};
use super::visit::Visit;
use super::{EMAIL, FORGOT_PASSWORD, RESEND_CONFIRMATION, SIGN_IN};
use crate::crypto::Secret;
use crate::identity::{IdentityError, Purpose, TokenFailure, User};
use crate::oauth::with_query;

enum Action {
    ConfirmEmail,
    ResetPassword,
    ChangeEmail(String),
}

struct Link {
    token: Secret,
    action: Action,
    user: User,
}

pub(super) async fn show(visit: &Visit) -> Outcome {
    Ok(Link::usable(visit).await?.page(visit).into())
}

pub(super) async fn submit(visit: &Visit) -> Outcome {
    let link = Link::usable(visit).await?;
    let (identity, user_id, token, at) = (&visit.state.identity, &link.user.id, link.token.clone(), &visit.at);
    let (done, page) = match &link.action {
        Action::ConfirmEmail => (
            identity.confirm_email(user_id, token, at).await,
            Page::new("Address confirmed").text("Thank you. You can go back to where you were signing in."),
        ),
        Action::ResetPassword => (
            identity.reset_password(Some(user_id), token, &visit.secret("new_password"), at).await,
            Page::new("Password changed").text("You are signed out everywhere. Sign in with your new password."),
        ),
        Action::ChangeEmail(address) => (
            identity.change_email(user_id, address, token, at).await,
            Page::new("Address changed").text(format!("Your e-mail address is now {address}.")),
        ),
    };
    match done {
        Ok(()) => Ok(page.link("Sign in", link.in_tenant(visit, SIGN_IN)).into()),
        Err(IdentityError::Token(failure)) => Ok(link.dead_page(visit, failure).into()),
        Err(error) => retry(link.page(visit), error),
    }
}

impl Link {
    async fn usable(visit: &Visit) -> Result<Self, Early> {
        let token = Secret::new(visit.request.match_info().get("token").unwrap_or_default());
        let unknown = || {
            Page::new("This link is not valid")
                .status(StatusCode::NOT_FOUND)
                .text(
                    "It may have been cut short, or be very old. Copy the whole link from the mail, or get a new one.",
                )
                .link("Reset your password", visit.path(FORGOT_PASSWORD))
                .link("Confirm your address", visit.path(RESEND_CONFIRMATION))
        };
        let (row, user) = visit.state.identity.find_link_token(token.expose()).await?.ok_or_else(unknown)?;
        let action = match (row.provider.as_str(), row.slot.as_str()) {
            Purpose::CONFIRM_EMAIL => Action::ConfirmEmail,
            Purpose::RESET_PASSWORD => Action::ResetPassword,
            Purpose::CHANGE_EMAIL => Action::ChangeEmail(row.target.clone()),
            _ => return Err(unknown().into()),
        };
        let link = Self { token, action, user };
        match row.failure(&link.user, visit.at.now) {
            Some(failure) => Err(link.dead_page(visit, failure).into()),
            None => Ok(link),
        }
    }

    fn page(&self, visit: &Visit) -> Page {
        let (form, name) = (visit.form(&format!("/l/{}", self.token.expose())), &self.user.username);
        match &self.action {
            Action::ConfirmEmail => Page::new("Confirm your address")
                .text(format!("Is {} your e-mail address?", self.user.email.as_ref().unwrap_or(name)))
                .form(form.submit("Confirm address")),
            Action::ResetPassword => {
                let field = Field::new_password("New password", &visit.state.config.identity.passwords);
                Page::new("Choose a new password")
                    .text(format!("for {name}"))
                    .form(form.username(name).field(field).submit("Change password"))
            }
            Action::ChangeEmail(address) => Page::new("Confirm your new address")
                .text(format!("Your account's e-mail address will become {address}."))
                .form(form.submit("Change address")),
        }
    }

    fn dead_page(&self, visit: &Visit, failure: TokenFailure) -> Page {
        let (title, text) = match failure {
            TokenFailure::Expired => ("This link has expired", "Links work for a short time only."),
            TokenFailure::AlreadyUsed => ("This link has already been used", "Each link works once."),
            TokenFailure::Superseded => {
                ("A newer link has replaced this one", "Only the newest link works. Look for a later mail.")
            }
            TokenFailure::StampChanged => {
                ("This link no longer works", "The account's password or security settings changed after it was sent.")
            }
            _ => ("This link no longer works", "It was withdrawn."),
        };
        let page = Page::new(title).status(StatusCode::GONE).text(text);
        let (page, renewal) = match self.action {
            Action::ConfirmEmail if self.user.email_confirmed => {
                (page.text("Your address is confirmed, so there is nothing more to do."), RESEND_CONFIRMATION)
            }
            Action::ConfirmEmail => (page, RESEND_CONFIRMATION),
            Action::ResetPassword => (page, FORGOT_PASSWORD),
            Action::ChangeEmail(_) => (page, EMAIL),
        };
        page.link("Get a new link", self.in_tenant(visit, renewal)).link("Sign in", self.in_tenant(visit, SIGN_IN))
    }

    fn in_tenant(&self, visit: &Visit, route: &str) -> String {
        match self.user.tenant.as_str() {
            "" => visit.path(route),
            tenant => with_query(&visit.path(route), &[("tenant", tenant)]),
        }
    }
}
