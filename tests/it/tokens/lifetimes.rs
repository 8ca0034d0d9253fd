//! Lifetimes, the other kinds of rotation, and what a refresh checks and reloads.

use regrant::NewUser;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn the_idle_lifetime_slides_and_ends_exactly() {
    let server = Server::start("refresh_tokens.idle_lifetime = '2h'").await;
    let mut token = server.sign_in().await.refresh;
    for _ in 0..3 {
        server.clock.advance(HOUR * 2 - SECOND);
        let answer = server.refresh(&token).await;
        assert_eq!(answer.json["refresh_token_expires_in"], 7200);
        token = answer.tokens().refresh;
    }
    server.clock.advance(HOUR * 2);
    server.refresh(&token).await.refused("invalid_grant");
}

#[tokio::test]
async fn the_absolute_lifetime_caps_both_tokens_and_no_window_outlasts_it() {
    let server = Server::start("refresh_tokens.absolute_lifetime = '1d'").await;
    let r0 = server.sign_in().await.refresh;
    server.clock.advance(DAY - SECOND * 5);
    let last = server.refresh(&r0).await;
    assert_eq!((&last.json["refresh_token_expires_in"], &last.json["expires_in"]), (&json!(5), &json!(5)));
    server.clock.advance(SECOND * 5);
    server.refresh(&r0).await.refused("invalid_grant");
    server.refresh(&last.tokens().refresh).await.refused("invalid_grant");
    assert!(!server.is_active(&last.tokens().access).await);
}

#[tokio::test]
async fn a_shortened_absolute_lifetime_applies_to_existing_families() {
    let server = Server::start("").await;
    let r0 = server.sign_in().await.refresh;
    server.clock.advance(DAY * 2);
    server.restart("refresh_tokens.absolute_lifetime = '1d'").await.refresh(&r0).await.refused("invalid_grant");
}

#[tokio::test]
async fn lifetimes_of_never_never_end() {
    let server = Server::start("[refresh_tokens]\nidle_lifetime = 'never'\nabsolute_lifetime = 'never'").await;
    let r0 = server.sign_in().await.refresh;
    server.clock.advance(DAY * 10_000);
    server.regrant.prune().await.unwrap();
    let answer = server.refresh(&r0).await;
    assert!(answer.json.get("refresh_token_expires_in").is_none());
    let description = server.introspect("app", &answer.tokens().refresh).await.json;
    assert_eq!((&description["active"], description.get("exp")), (&json!(true), None));
}

#[tokio::test]
async fn a_client_overrides_key_by_key() {
    let settings = "
        refresh_tokens = { grace_window = '0s', idle_lifetime = '1d' }
        [[clients]]
        id = 'other'
        refresh_tokens.grace_window = '1h'
        access_tokens = { format = 'reference', lifetime = '5m' }";
    let server = Server::start(settings).await;
    let answer = server.password_grant("other", USER, PASSWORD, &[]).await;
    assert_eq!((&answer.json["expires_in"], &answer.json["refresh_token_expires_in"]), (&json!(300), &json!(86_400)));
    assert_eq!(answer.tokens().access.len(), 43);
    let own = server.sign_in().await.refresh;
    for expected in [200, 400] {
        server.refresh_as("other", &answer.tokens().refresh, &[]).await.expect(200);
        server.refresh(&own).await.expect(expected);
    }
}

#[tokio::test]
async fn rotation_delete_forgets_the_used_token_and_ends_nothing() {
    let server = Server::start("refresh_tokens.rotation = 'delete'").await;
    let r0 = server.sign_in().await.refresh;
    let answers = at_once(4, |_| server.refresh(&r0)).await;
    let (won, lost): (Vec<_>, Vec<_>) = answers.into_iter().partition(|answer| answer.status == 200);
    assert_eq!(won.len(), 1);
    for answer in lost {
        answer.refused("invalid_grant");
    }
    assert_eq!(server.database.count("token_entries WHERE kind = 1"), 1);
    server.refresh(&won[0].tokens().refresh).await.expect(200);
}

#[tokio::test]
async fn rotation_off_returns_the_same_token_and_slides_it() {
    let server = Server::start("refresh_tokens.rotation = 'off'").await;
    let r0 = server.sign_in().await.refresh;
    for _ in 0..3 {
        server.clock.advance(DAY * 10);
        server.regrant.prune().await.unwrap();
        for answer in at_once(20, |_| server.refresh(&r0)).await {
            assert_eq!(answer.tokens().refresh, r0);
        }
    }
    server.revoke("app", &r0).await.expect(200);
    server.refresh(&r0).await.refused("invalid_grant");
}

#[tokio::test]
async fn a_refresh_reloads_claims_unless_told_not_to() {
    for (settings, role) in [("", "after"), ("refresh_tokens.update_claims = false", "before")] {
        let server = Server::start(settings).await;
        let user = NewUser::new("ada@example.test").password(PASSWORD).role("before").claim("plan", "gold");
        server.regrant.add_user(user).await.unwrap();
        let r0 = server.password_grant("app", "ada@example.test", PASSWORD, &[]).await.tokens().refresh;
        server.database.execute(r#"UPDATE users SET roles = '["after"]'"#);
        let claims = claims_of(&server.refresh(&r0).await.tokens().access);
        assert_eq!((&claims["roles"], &claims["plan"]), (&json!([role]), &json!("gold")));
    }
}

/// Straight in the database, so that no revocation can stand in for the check.
#[tokio::test]
async fn a_changed_stamp_an_inactive_user_and_a_missing_user_each_end_every_token_inside_the_window() {
    for change in ["UPDATE users SET security_stamp = 'other'", "UPDATE users SET active = FALSE", "DELETE FROM users"]
    {
        let server = Server::start("").await;
        let r0 = server.sign_in().await.refresh;
        let next = server.refresh(&r0).await.tokens();
        server.database.execute(change);
        server.refresh(&r0).await.refused("invalid_grant");
        server.refresh(&next.refresh).await.refused("invalid_grant");
        assert!(!server.is_active(&next.access).await && !server.is_active(&next.refresh).await);
    }
}

#[tokio::test]
async fn a_client_without_the_refresh_grant_gets_no_refresh_token_and_can_use_none() {
    let server = Server::start("").await;
    let r0 = server.sign_in().await.refresh;
    let server = server.restart("clients = [{ id = 'app', grant_types = ['password'] }]").await;
    server.refresh(&r0).await.refused("unauthorized_client");
    let answer = server.password_grant("app", USER, PASSWORD, &[]).await.expect(200);
    assert!(answer.json.get("refresh_token").is_none());
    assert!(server.is_active(&answer.field("access_token")).await);
    server.password_grant("app", USER, PASSWORD, &[("scope", "offline_access")]).await.refused("invalid_scope");
}
