//! Signing in: the password, a forced change of it, and the second factor. The checks are `Identity`'s.

use super::attempt::Attempt;
use super::form::{Field, Form};
use super::page::{Block, Page};
use super::reply::{Early, LOCKED_OUT, Outcome, Reply, retry};
use super::visit::Visit;
use super::{FORGOT_PASSWORD, REGISTER, RESEND_CONFIRMATION, SIGN_IN};
use crate::fault::Fault;
use crate::http::cookies;
use crate::identity::{Challenge, Factor, IdentityError, PasswordChange, SecondFactor, SignInError, SignInSteps, User};
use crate::tokens::Authentication;

pub(super) async fn show(visit: &Visit) -> Outcome {
    Ok(password_page(visit, &Attempt::of(visit)?).into())
}

pub(super) async fn submit(visit: &Visit) -> Outcome {
    let (attempt, identity) = (Attempt::of(visit)?, &visit.state.identity);
    if !visit.text("ticket").is_empty() {
        return further_step(visit, &attempt).await;
    }
    let tenant = match identity.tenant(Some(attempt.tenant(visit))) {
        Ok(tenant) => tenant,
        Err(error) => return retry(password_page(visit, &attempt), error),
    };
    let (name, password) = (visit.text("username"), visit.secret("password"));
    let checked = identity.sign_in(tenant, name, &password, SignInSteps::default(), &visit.at).await;
    conclude(visit, &attempt, checked, password_page(visit, &attempt), None).await
}

/// For a person whose ticket shows that their password was right.
async fn further_step(visit: &Visit, attempt: &Attempt) -> Outcome {
    let (identity, at) = (&visit.state.identity, &visit.at);
    let (ticket, purpose) = (visit.text("ticket"), ticket_purpose(attempt));
    let Some(user) = visit.state.browsers.ticket_holder(ticket, &visit.browser, &purpose, at.now).await? else {
        return Ok(password_page(visit, attempt).problem("That took too long. Sign in again.").into());
    };
    // The next step gets the same ticket, so that asking for codes does not keep one alive.
    let form = || step_form(visit, attempt, ticket.to_owned());
    if let Ok(factor) = visit.text("action").parse::<Factor>() {
        return choose_factor(visit, attempt, &user, factor, form).await;
    }
    let mut steps = SignInSteps::default();
    let again = match visit.text("factor").parse::<Factor>() {
        Ok(factor) => {
            steps.second_factor = Some(SecondFactor { factor, code: visit.secret("code") });
            factor_page(attempt, &user, Some(factor), form)
        }
        Err(_) => {
            steps.password_change = Some(PasswordChange { token: None, new_password: visit.secret("new_password") });
            change_page(visit, attempt, &user, form())
        }
    };
    let checked = identity.finish_sign_in(user.clone(), Some("pwd"), steps, at).await;
    conclude(visit, attempt, checked, again, Some(&user)).await
}

async fn choose_factor(
    visit: &Visit,
    attempt: &Attempt,
    user: &User,
    factor: Factor,
    form: impl Fn() -> Form,
) -> Outcome {
    let page = factor_page(attempt, user, Some(factor), form);
    if matches!(factor, Factor::Email | Factor::Phone)
        && let Err(error) = visit.state.identity.send_sign_in_code(&user.id, factor, &visit.at).await
    {
        return retry(page, error);
    }
    Ok(page.into())
}

/// `again` is the page whose form was sent, and `holder` the user of its ticket.
async fn conclude(
    visit: &Visit,
    attempt: &Attempt,
    checked: Result<Authentication, SignInError>,
    again: Page,
    holder: Option<&User>,
) -> Outcome {
    let persistent = !visit.text("remember").is_empty();
    let started = match checked {
        Ok(passed) => cookies::sign_in(&visit.request, &visit.state, passed, persistent, &visit.at).await,
        Err(error) => Err(error),
    };
    let page = match started {
        Ok((cookie, sign_in)) => return Ok(Reply::redirect(attempt.next_url(visit, &sign_in)?).with_cookie(cookie)),
        Err(SignInError::Fault(fault)) => return Err(Early::from(fault)),
        Err(SignInError::Throttled { retry_after }) => return Ok(Reply::throttled(again, retry_after)),
        Err(SignInError::WeakPassword(problems)) => return retry(again, IdentityError::WeakPassword(problems)),
        Err(SignInError::Failed) => again.problem("The e-mail address or the password is wrong."),
        Err(SignInError::WrongCode) => again.problem("That code is wrong, or has expired."),
        Err(SignInError::LockedOut) => again.problem(LOCKED_OUT),
        Err(SignInError::Disabled) => again.problem("This account is disabled."),
        Err(SignInError::Unconfirmed(_)) => again
            .problem("Confirm your e-mail address first, with the link that we sent to it.")
            .link("Send the link again", attempt.url(visit, RESEND_CONFIRMATION)),
        Err(SignInError::Challenged(challenge, user)) => challenge_page(visit, attempt, challenge, &user, holder)?,
    };
    Ok(page.into())
}

fn password_page(visit: &Visit, attempt: &Attempt) -> Page {
    let (mut page, request) = (attempt.page("Sign in"), attempt.request());
    if let Some(request) = request {
        page = page.text(format!("to continue to {}", visit.state.browsers.client_name(&request.address.client_id)));
    }
    let name = visit.params().get("username").or(request.and_then(|request| request.login_hint.as_deref()));
    let form = attempt
        .account_form(visit, SIGN_IN)
        .field(Field::address("username", "E-mail address or user name", "username").value(name.unwrap_or_default()))
        .field(Field::password("Password"))
        .checkbox("remember", "Keep me signed in", !visit.text("remember").is_empty())
        .submit("Sign in");
    page = page.form(form).link("Forgot your password?", attempt.url(visit, FORGOT_PASSWORD));
    match visit.state.config.identity.registration {
        true => page.link("Create an account", attempt.url(visit, REGISTER)),
        false => page,
    }
}

fn ticket_purpose(attempt: &Attempt) -> String {
    format!("sign in {}", attempt.sealed)
}

fn step_form(visit: &Visit, attempt: &Attempt, ticket: String) -> Form {
    attempt.carried_by(visit.form(SIGN_IN)).hidden("ticket", ticket).hidden("remember", visit.text("remember"))
}

fn challenge_page(
    visit: &Visit,
    attempt: &Attempt,
    challenge: Challenge,
    user: &User,
    holder: Option<&User>,
) -> Result<Page, Fault> {
    // Only a password, typed or changed, earns a new ticket.
    let ticket = match holder.is_some_and(|holder| holder.security_stamp == user.security_stamp) {
        true => visit.text("ticket").to_owned(),
        false => visit.state.browsers.issue_ticket(user, &visit.browser, &ticket_purpose(attempt), visit.at.now)?,
    };
    let form = || step_form(visit, attempt, ticket.clone());
    Ok(match challenge {
        Challenge::TwoFactor => {
            factor_page(attempt, user, user.sealed_authenticator_key.as_ref().map(|_| Factor::Authenticator), form)
        }
        Challenge::ForcedChange | Challenge::PeriodicChange => change_page(visit, attempt, user, form()),
    })
}

fn change_page(visit: &Visit, attempt: &Attempt, user: &User, form: Form) -> Page {
    let field = Field::new_password("New password", &visit.state.config.identity.passwords);
    attempt
        .page("Choose a new password")
        .text(if user.must_change_password {
            "Your password must be changed before you go on."
        } else {
            "Your password has expired."
        })
        .form(form.username(&user.username).field(field).submit("Change password"))
}

/// Asks for the code of `chosen`, and offers the account's other factors.
fn factor_page(attempt: &Attempt, user: &User, chosen: Option<Factor>, form: impl Fn() -> Form) -> Page {
    let mut page = attempt.page("Two-step verification").text(match chosen {
        Some(Factor::Authenticator) => "Enter the code that your authenticator app shows.",
        Some(Factor::Email) => "Enter the code that we sent to your e-mail address.",
        Some(Factor::Phone) => "Enter the code that we sent to your phone.",
        Some(Factor::RecoveryCode) => "Enter one of the recovery codes that you saved. Each works once.",
        None => "Choose how to get a code.",
    });
    if let Some(factor) = chosen {
        let field = if factor == Factor::RecoveryCode { Field::code("code", "Recovery code") } else { Field::digits() };
        page = page.form(form().hidden("factor", factor.as_str()).field(field).submit("Verify"));
        page = page.block(Block::Heading("Other ways"));
    }
    let has_app = user.sealed_authenticator_key.is_some() && chosen != Some(Factor::Authenticator);
    let offers = [
        (Factor::Authenticator, has_app, "Use the authenticator app"),
        (Factor::Email, Factor::Email.contact(user).is_some(), "E-mail me a code"),
        (Factor::Phone, Factor::Phone.contact(user).is_some(), "Text me a code"),
        (Factor::RecoveryCode, chosen != Some(Factor::RecoveryCode), "Use a recovery code"),
    ];
    let offered = offers.into_iter().filter(|(_, is_offered, _)| *is_offered);
    page.form(offered.fold(form(), |form, (factor, _, label)| form.secondary(label, factor.as_str())))
}
