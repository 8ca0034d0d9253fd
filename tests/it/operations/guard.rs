use reqwest::Method;
use serde_json::{Value, json};

use super::{delete, post};
use crate::support::{PASSWORD, Server, USER, send};

const APP_IS_ADMIN: &str = r#"clients = [{ id = "app", scopes = ["a", "regrant:admin"] }]"#;

#[tokio::test]
async fn only_a_clients_own_token_with_the_admin_scope_passes() {
    let server = Server::start(APP_IS_ADMIN).await;
    let route = format!("/admin/users/{}/security-stamp", server.add_user("second@example.test").await);
    let with = async |server: &Server, token: &str| send(server.request(Method::POST, &route).bearer_auth(token)).await;

    assert_eq!(send(server.request(Method::POST, &route)).await.expect(401).header("www-authenticate"), "Bearer");
    with(&server, "unknown").await.expect(401);
    with(&server, &server.sign_in().await.access).await.expect(403);
    server.password_grant("app", USER, PASSWORD, &[("scope", "regrant:admin")]).await.refused("invalid_scope");
    let narrow = server.token("app", &[("grant_type", "client_credentials"), ("scope", "a")]).await;
    with(&server, &narrow.field("access_token")).await.expect(403);

    let (token, revoked) = (server.client_token("app").await, server.client_token("app").await);
    with(&server, &token).await.expect(204);
    server.revoke("app", &revoked).await.expect(200);
    with(&server, &revoked).await.expect(401);
    with(&server.restart("").await, &token).await.expect(403);
}

#[tokio::test]
async fn identity_tokens_are_issued_verified_and_removed() {
    let server = Server::start("").await;
    let user = format!("/admin/users/{}", server.user_id().await);
    let purpose = json!({ "provider": "default", "purpose": "Invite" });
    let issue = async || post(&server, &format!("{user}/tokens"), purpose.clone()).await.expect(201).field("token");
    let verify = async |token: &str, consume: bool| {
        let body = json!({ "provider": "default", "purpose": "Invite", "token": token, "consume": consume });
        post(&server, &format!("{user}/tokens/verify"), body).await.expect(200).json
    };

    let (first, second) = (issue().await, issue().await);
    assert_eq!(verify(&first, false).await, json!({ "valid": false, "reason": "superseded" }));
    assert_eq!(verify(&second, false).await, json!({ "valid": true }));
    assert_eq!(verify(&second, true).await, json!({ "valid": true }));
    assert_eq!(verify(&second, true).await["reason"], "already_used");

    let removed = issue().await;
    delete(&server, &format!("{user}/tokens?provider=default&purpose=Invite")).await.expect(204);
    assert_eq!(verify(&removed, false).await["reason"], "revoked");

    let outdated = issue().await;
    post(&server, &format!("{user}/security-stamp"), Value::Null).await.expect(204);
    assert_eq!(verify(&outdated, false).await["reason"], "stamp_changed");
}

#[tokio::test]
async fn bad_input_is_a_400_that_names_the_fault() {
    let server = Server::start("").await;
    let route = format!("/admin/users/{}/tokens", server.user_id().await);
    for (body, complaint) in [
        (json!({ "provider": "default" }), "purpose"),
        (json!({ "provider": "default", "purpose": 1 }), "purpose"),
        (json!({ "provider": "default", "purpose": "A", "porpoise": "B" }), "porpoise"),
        (json!({ "provider": "missing", "purpose": "A" }), "missing"),
        (json!({ "provider": "de\0fault", "purpose": "A" }), "NUL"),
        (json!(["default", "A"]), "object"),
        (Value::Null, "not JSON"),
    ] {
        let answer = post(&server, &route, body).await.refused("invalid_request");
        assert!(answer.text.contains(complaint), "{}", answer.text);
    }
    delete(&server, &format!("{route}?provider=default&purpose=A%00")).await.refused("invalid_request");
    post(&server, "/admin/users/a%00b/security-stamp", Value::Null).await.refused("invalid_request");
    post(&server, "/admin/users/nobody/security-stamp", Value::Null).await.expect(404);
}
