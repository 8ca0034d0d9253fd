//! What all routes share: the switches, bodies and CORS.

use super::*;

#[tokio::test]
async fn the_api_and_registration_are_off_until_they_are_turned_on() {
    let server = Server::start("").await;
    let body = json!({ "email": "new@example.test", "password": PASSWORD });
    login_as(&server, USER, PASSWORD).await.expect(404);
    let server = server.restart("issuer = '{origin}/auth'\nidentity.api = true").await;
    post(&server, "/register", body).await.expect(404);
    read(&server, &login(&server).await, "/info").await.expect(200);
    forgot_password(&server, USER).await;
    assert!(server.take_message(USER).await.link().starts_with(&format!("{}/l/", server.issuer)));
}

#[tokio::test]
async fn a_body_that_cannot_be_read_is_refused_and_counts_as_no_guess() {
    let server = with_api("").await;
    let raw = |route: &str, kind: &str, body: Vec<u8>| {
        send(server.request(Method::POST, &format!("/identity/{route}")).header("content-type", kind).body(body))
    };
    let nested = "[".repeat(10_000);
    let malformed: [&[u8]; 9] = [
        b"",
        b"{",
        b"{}",
        b"null",
        br#"["user@example.test", "x"]"#,
        br#"{"email": 1, "password": "x"}"#,
        br#"{"email": "user@example.test\u0000", "password": "x", "refreshToken": "x"}"#,
        b"{\"email\": \"\xff\", \"password\": \"x\"}",
        nested.as_bytes(),
    ];
    for route in
        ["register", "login", "refresh", "forgotPassword", "resendConfirmationEmail", "resetPassword", "sendCode"]
    {
        for body in malformed {
            raw(route, "application/json", body.to_vec()).await.empty(400);
        }
        raw(route, "text/plain", b"{}".to_vec()).await.empty(415);
    }
    server.get("/identity/confirmEmail?userId=%00&code=x").await.empty(400);
    server.get("/identity/login").await.expect(405);

    let good = format!("\u{feff}{}", json!({ "email": USER, "password": PASSWORD, "unknown": [1] }));
    let padded = |size: usize| [good.as_bytes(), &vec![b' '; size - good.len()]].concat();
    raw("login", "Application/JSON; charset=utf-8", padded(65_536)).await.tokens();
    raw("login", "application/json", padded(65_537)).await.empty(413);
}

#[tokio::test]
async fn cors_lets_the_configured_origins_read_and_never_with_cookies() {
    const APP: &str = "https://app.example.test";
    const ABP: &str = "https://abp.example.test";
    let server = with_api(&format!(
        "identity.client.allowed_origins = ['{APP}']\nclients = [{{ id = 'public', allowed_origins = ['{ABP}'] }}]"
    ))
    .await;
    for (route, origin, allowed) in [("manage/info", APP, APP), ("manage/info", ABP, ""), ("sendCode", ABP, ABP)] {
        let preflight = server.request(Method::OPTIONS, &format!("/identity/{route}")).header("origin", origin);
        let answer = send(preflight.header("access-control-request-method", "POST")).await;
        assert_eq!(answer.header("access-control-allow-origin"), allowed);
        assert_eq!(answer.header("access-control-allow-credentials"), "");
    }
    let refused = send(posting(&server, "/login", json!({})).header("origin", APP)).await.empty(400);
    assert_eq!(refused.header("access-control-allow-origin"), APP);
}
