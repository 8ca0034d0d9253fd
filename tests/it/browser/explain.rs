//! `token explain` on the tokens of browser and device sign-ins.

use serde_json::json;

use super::*;
use crate::support::{HOUR, USER, send};

/// The kind, and `works` or the reason.
async fn explain(server: &Server, token: &str) -> String {
    let request = server.request(reqwest::Method::POST, "/admin/tokens/explain").json(&json!({ "token": token }));
    let found = send(request.bearer_auth(server.client_token("admin").await)).await.expect(200);
    format!("{} {}", found.field("kind"), found.json["reason"].as_str().unwrap_or("works"))
}

#[tokio::test]
async fn codes_and_cookies_are_explained_without_being_spent() {
    let server = start("", "").await;
    let browser = Browser::signed_in(&server).await;
    let code = browser.authorize(&[]).await.param("code");
    assert_eq!(explain(&server, &code).await, "authorization_code works");
    let tokens = exchange(&server, &code).await.tokens();
    assert_eq!(explain(&server, &code).await, "authorization_code already_used");
    exchange(&server, &code).await.refused("invalid_grant");
    assert_eq!(explain(&server, &tokens.refresh).await, "refresh_token code_replay");

    let cookies: Vec<String> = browser.cookies.borrow().values().cloned().collect();
    let all = async || futures_util::future::join_all(cookies.iter().map(|cookie| explain(&server, cookie))).await;
    assert!(all().await.contains(&"cookie works".to_owned()));
    server.run(&["user", "sign-out", USER]).ok();
    assert!(all().await.contains(&"cookie revoked_by_operator".to_owned()));
}

#[tokio::test]
async fn a_devices_codes_are_explained() {
    let server = start("", "").await;
    let ask = || send(server.form("/connect/deviceauthorization", "public-tv", &[]));
    let (asked, forgotten) = (ask().await, ask().await);
    let (device_code, user_code) = (asked.field("device_code"), asked.field("user_code"));
    assert_eq!(explain(&server, &device_code).await, "device_code works");
    assert_eq!(explain(&server, &user_code.to_lowercase().replace('-', "")).await, "user_code works");

    let browser = Browser::signed_in(&server).await;
    let page = browser.open(&url("/device", &[("user_code", &user_code)])).await;
    browser.press(&page, "Deny", &[]).await;
    server.clock.advance(HOUR / 2);
    assert_eq!(explain(&server, &device_code).await, "device_code denied");
    assert_eq!(explain(&server, &forgotten.field("device_code")).await, "device_code expired");
}
