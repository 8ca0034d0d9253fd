//! The pages of mailed links.

use reqwest::Method;

use super::*;
use crate::support::{HOUR, PASSWORD, USER, at_once, send};

async fn reset_link(browser: &Browser<'_>) -> String {
    let page = browser.open("/account/forgot-password").await;
    browser.press(&page, "Send link", &[("email", "User@Example.test")]).await.titled("Check your mail");
    browser.server.take_message(USER).await.link().strip_prefix(&browser.server.origin).unwrap().to_owned()
}

#[tokio::test]
async fn a_scanner_opens_the_link_first_and_only_the_persons_post_uses_it() {
    let server = start("", "").await;
    let (browser, earlier) = (Browser::new(&server), Browser::signed_in(&server).await);
    let link = reset_link(&browser).await;
    for (method, status) in [(Method::HEAD, 200), (Method::GET, 200), (Method::GET, 200), (Method::POST, 403)] {
        send(server.request(method, &link).form(&[("new_password", PASSWORD)])).await.expect(status);
    }
    let page = browser.open(&link).await;
    let page = browser.press(&page, "Change password", &[("new_password", "weak")]).await.says(400, "must have");
    let typed = [("new_password", NEW_PASSWORD)];
    let mut statuses: Vec<_> =
        at_once(3, |_| browser.press(&page, "Change password", &typed)).await.iter().map(|page| page.status).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 410, 410]);
    assert!(!browser.is_signed_in().await && !earlier.is_signed_in().await);
    server.password_grant("app", USER, NEW_PASSWORD, &[]).await.expect(200);
}

#[tokio::test]
async fn a_dead_link_says_why_before_any_form_and_offers_a_new_one() {
    let server = start("", "").await;
    let browser = Browser::new(&server);
    let (superseded, used) = (reset_link(&browser).await, reset_link(&browser).await);
    browser.press(&browser.open(&used).await, "Change password", &[("new_password", NEW_PASSWORD)]).await;
    let expired = reset_link(&browser).await;
    server.clock.advance(HOUR * 2);
    for (link, title) in [
        (superseded, "A newer link has replaced this one"),
        (used, "This link has already been used"),
        (expired, "This link has expired"),
    ] {
        let page = browser.open(&link).await.says(410, title);
        assert!(!page.text.contains("<form"));
        browser.follow(&page, "Get a new link").await.titled("Forgot your password?");
    }
}

#[tokio::test]
async fn a_token_for_another_purpose_is_no_link() {
    let server = start("", "").await;
    let other = server.regrant.issue_identity_token(&server.user_id().await, "link_user", "LinkUser").await.unwrap();
    for token in [other.token(), "unknown", "%00%ff"] {
        Browser::new(&server).open(&format!("/l/{token}")).await.says(404, "This link is not valid");
    }
}

#[tokio::test]
async fn an_unknown_address_gets_the_same_page_and_no_mail() {
    let server = start("", "").await;
    let browser = Browser::new(&server);
    for route in ["/account/forgot-password", "/account/resend-confirmation"] {
        let page = browser.open(route).await;
        let unknown = browser.press(&page, "Send link", &[("email", "nobody@example.test")]).await;
        assert!(server.take_messages().await.is_empty());
        assert_eq!(unknown.text, browser.press(&page, "Send link", &[("email", USER)]).await.text);
        server.take_messages().await;
    }
}
