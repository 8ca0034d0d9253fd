//! ABP's challenges in the password grant.

use super::*;

const BAD_CODE: &str = "Invalid authenticator code!";
const FORCED: &str = "ShouldChangePasswordOnNextLogin";

async fn grant(server: &Server, more: &[(&str, &str)]) -> Answer {
    server.password_grant("app", USER, PASSWORD, more).await
}

#[track_caller]
fn described(answer: Answer, description: &str) -> Answer {
    assert_eq!(answer.field("error_description"), description);
    answer.refused("invalid_grant")
}

async fn force_change(server: &Server) -> String {
    server.database.execute("UPDATE users SET must_change_password = true");
    described(grant(server, &[]).await, FORCED).field("changePasswordToken")
}

#[tokio::test]
async fn each_kind_of_second_factor_answers_the_challenge() {
    let (server, app) = with_second_factor("").await;
    server.database.execute("UPDATE users SET phone_number = '+15550100', phone_number_confirmed = true");
    described(server.password_grant("app", USER, "wrong", &[]).await, "Invalid username or password!");
    let challenge = described(grant(&server, &[]).await, "RequiresTwoFactor");
    let (user, token) = (challenge.field("userId"), challenge.field("twoFactorToken"));
    assert_eq!(user, server.user_id().await);
    described(grant(&server, &[("twoFactorToken", &token)]).await, "RequiresTwoFactor");
    let token = grant(&server, &[]).await.field("twoFactorToken");

    for (provider, to) in [("Email", USER), ("Phone", "+15550100")] {
        post(&server, "/sendCode", json!({ "userId": user, "token": token, "provider": provider })).await.empty(200);
        let code = server.take_message(to).await.code();
        let answer = [("TwoFactorProvider", provider), ("TwoFactorCode", &code)];
        grant(&server, &answer).await.tokens();
        described(grant(&server, &answer).await, BAD_CODE);
    }
    grant(&server, &[("twofactorprovider", "Authenticator"), ("twofactorcode", &app.code(&server, 0))]).await.tokens();
    grant(&server, &[("RecoveryCode", &app.recovery_codes[0])]).await.tokens();
    described(grant(&server, &[("RecoveryCode", &app.recovery_codes[0])]).await, "Invalid recovery code!");
}

#[tokio::test]
async fn a_code_is_sent_only_for_the_challenges_token_and_to_a_confirmed_contact() {
    let (server, _) = with_second_factor("limits.messages_per_hour = 1").await;
    let (user, token) = (server.user_id().await, grant(&server, &[]).await.field("twoFactorToken"));
    let ask = |user: &str, token: &str, provider: &str| {
        post(&server, "/sendCode", json!({ "userId": user, "twoFactorToken": token, "provider": provider }))
    };
    let (stranger, other_purpose) =
        (server.add_user("b@example.test").await, issue(&server, &user, ("default", "X")).await);
    for (user, token) in [(&*user, "guess"), (&user, &other_purpose), (&stranger, &token), ("nobody", &token)] {
        ask(user, token, "Email").await.invalid(&["InvalidToken"]);
    }
    ask(&user, &token, "Authenticator").await.invalid(&["InvalidProvider"]);
    server.database.execute("UPDATE users SET phone_number = '+15550100'");
    ask(&user, &token, "Phone").await.invalid(&["NoConfirmedContact"]);
    let unsent = issue(&server, &user, ("phone", "TwoFactor")).await;
    described(grant(&server, &[("TwoFactorProvider", "Phone"), ("TwoFactorCode", &unsent)]).await, BAD_CODE);

    ask(&user, &token, "Email").await.empty(200);
    ask(&user, &token, "Email").await.expect(429);
    let code = server.take_message(USER).await.code();
    grant(&server, &[("TwoFactorProvider", "Email"), ("TwoFactorCode", &code)]).await.tokens();
}

#[tokio::test]
async fn a_right_code_or_recovery_code_clears_the_count_of_wrong_ones() {
    let (server, app) = with_second_factor("").await;
    for right in [("TwoFactorCode", &*app.code(&server, 0)), ("RecoveryCode", &app.recovery_codes[0])] {
        for _ in 0..4 {
            described(grant(&server, &[("TwoFactorCode", "wrong")]).await, BAD_CODE);
        }
        grant(&server, &[right]).await.tokens();
    }
    described(grant(&server, &[("TwoFactorCode", "wrong")]).await, BAD_CODE);
}

#[tokio::test]
async fn a_forced_change_needs_its_token_and_a_good_password() {
    let server = Server::start("").await;
    let earlier = server.sign_in().await;
    let token = force_change(&server).await;
    described(grant(&server, &[("ChangePasswordToken", "guess"), ("NewPassword", NEW_PASSWORD)]).await, BAD_CODE);
    let weak = grant(&server, &[("ChangePasswordToken", &token), ("NewPassword", "No-digits")]).await;
    described(weak, "The password must have a digit (0-9).");
    let tokens = grant(&server, &[("ChangePasswordToken", &token), ("NewPassword", NEW_PASSWORD)]).await.tokens();
    assert!(server.is_active(&tokens.access).await && !server.is_active(&earlier.access).await);
    server.password_grant("app", USER, NEW_PASSWORD, &[]).await.tokens();
}

#[tokio::test]
async fn a_periodic_change_does_not_skip_the_second_factor() {
    let (server, app) = with_second_factor("identity.passwords.max_age = '90d'").await;
    server.clock.advance(DAY * 90);
    let token = described(grant(&server, &[]).await, "PeriodicallyChangePassword").field("changePasswordToken");
    let changed = grant(&server, &[("ChangePasswordToken", &token), ("NewPassword", NEW_PASSWORD)]).await;
    let mut challenge = described(changed, "RequiresTwoFactor").json;
    challenge["provider"] = "Email".into();
    post(&server, "/sendCode", challenge).await.empty(200);
    server.password_grant("app", USER, NEW_PASSWORD, &[("TwoFactorCode", &app.code(&server, 0))]).await.tokens();
}

#[tokio::test]
async fn an_inactive_unconfirmed_or_locked_user_changes_no_password() {
    let (server, _) = with_second_factor("identity.require_confirmed_email = true").await;
    let (token, user) = (force_change(&server).await, server.user_id().await);
    let hash = server.database.column("password_hash", "users");
    let fields = [("ChangePasswordToken", &*token), ("NewPassword", NEW_PASSWORD)];

    server.database.execute("UPDATE users SET active = false");
    described(grant(&server, &fields).await, "The account is disabled.");
    server.database.execute("UPDATE users SET active = true, email_confirmed = false");
    let unconfirmed = described(grant(&server, &fields).await, "RequiresConfirmUser");
    assert_eq!((unconfirmed.field("userId"), unconfirmed.field("email")), (user.clone(), USER.to_owned()));
    server.database.execute("UPDATE users SET email_confirmed = true");
    at_once(5, |_| check(&server, &user, ("email", "TwoFactor"), "wrong")).await;
    assert!(grant(&server, &fields).await.field("error_description").contains("locked"));
    server.clock.advance(MINUTE * 5);
    at_once(5, |_| server.password_grant("app", USER, "wrong", &[])).await;
    assert!(grant(&server, &fields).await.field("error_description").contains("locked"));
    assert_eq!(server.database.column("password_hash", "users"), hash);
}

#[tokio::test]
async fn a_change_that_cannot_be_stored_keeps_the_password_and_the_token() {
    let server = Server::start("").await;
    let token = force_change(&server).await;
    let fields = [("ChangePasswordToken", &*token), ("NewPassword", NEW_PASSWORD)];
    // The event is the last thing that the transaction writes.
    server.database.execute("ALTER TABLE events RENAME TO away");
    grant(&server, &fields).await.expect(503);
    server.database.execute("ALTER TABLE away RENAME TO events");
    grant(&server, &fields).await.tokens();
}
