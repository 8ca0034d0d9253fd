//! Cookies, forged forms, headers, and text that must stay text.

use reqwest::Method;

use super::*;
use crate::support::{PASSWORD, Site, USER, send};

const CREDENTIALS: [(&str, &str); 2] = [("username", USER), ("password", PASSWORD)];

#[tokio::test]
async fn every_form_needs_this_browsers_token_and_our_origin() {
    let server = start("identity.registration = true", "").await;
    let browser = Browser::signed_in(&server).await;
    let form = browser.open("/account").await.form("End all other sign-ins");
    let foreign = Browser::new(&server).open("/account/sign-in").await.form("Sign in");
    let routes = "sign-in sign-out continue register forgot-password resend-confirmation password email two-factor";
    let routes = routes.split(' ').map(|name| format!("/account/{name}"));
    for route in routes.chain(["/account", "/device", "/l/token"].map(str::to_owned)) {
        for (token, header) in [
            ("", ("sec-fetch-site", "same-origin")),
            (foreign.value("form_token"), ("sec-fetch-site", "same-origin")),
            (form.value("form_token"), ("sec-fetch-site", "same-site")),
            (form.value("form_token"), ("origin", "https://web.example.test")),
        ] {
            let fields = [("form_token", token), ("shown_to", form.value("shown_to"))];
            let request = browser.request(Method::POST, &route).header(header.0, header.1).form(&fields);
            browser.send(request).await.says(403, "out of date");
        }
    }
    let page = browser.open("/account").await;
    browser.go(browser.filled(&page, "Sign out", &[]).header("origin", "null")).await.titled("You are signed out");
}

#[tokio::test]
async fn cookies_are_http_only_same_site_and_secure_on_https() {
    for (issuer, name, rest) in [
        ("{origin}", "regrant_sign_in", "Path=/"),
        ("https://id.example.test", "__Host-regrant_sign_in", "Secure; Path=/"),
        ("https://id.example.test/auth", "__Secure-regrant_sign_in", "Secure; Path=/auth"),
    ] {
        let server = start(&format!("issuer = '{issuer}'"), "").await;
        let browser = Browser::new(&server);
        let page = browser.go(server.request(Method::GET, "/account")).await;
        let attributes = format!("; HttpOnly; SameSite=Lax; {rest}");
        assert!(page.header("set-cookie").ends_with(&attributes), "{}", page.header("set-cookie"));
        for (remember, lifetime) in [("", ""), ("yes", "; Max-Age=1209600")] {
            let typed = changed(&CREDENTIALS, &[("remember", remember)]);
            let answer = browser.send(browser.filled(&page, "Sign in", &typed)).await;
            let value = browser.cookies.borrow()[name].clone();
            assert_eq!(answer.header("set-cookie"), format!("{name}={value}{attributes}{lifetime}"));
        }
    }
}

#[tokio::test]
async fn a_sign_in_replaces_the_cookie_and_no_other_token_is_one() {
    let server = start("", "").await;
    let browser = Browser::signed_in(&server).await;
    let cookie = || browser.cookies.borrow()["regrant_sign_in"].clone();
    let old = cookie();
    browser.sign_in(&browser.open("/account/sign-in").await).await;
    let (refresh_token, code) = (server.sign_in().await.refresh, browser.authorize(&[]).await.param("code"));
    for (value, status) in [(cookie(), 200), (old, 303), (refresh_token, 303), (code, 303)] {
        let header = format!("broken; other=\"é; regrant_sign_in={value}");
        send(server.request(Method::GET, "/account").header("cookie", header.as_bytes())).await.expect(status);
    }
    assert_eq!(server.introspect("app", &cookie()).await.json["active"], false);
}

#[tokio::test]
async fn no_page_can_be_framed_cached_or_made_to_run_a_script_or_send_a_referrer() {
    let server = start("", "").await;
    let browser = Browser::signed_in(&server).await;
    for route in ["/account", "/account/sign-in", "/device", "/l/token", "/connect/authorize", "/connect/endsession"] {
        let page = browser.open(route).await;
        let policy = page.header("content-security-policy");
        for part in ["default-src 'none'", "frame-ancestors 'none'", "base-uri 'none'", "form-action 'self'"] {
            assert!(policy.contains(part) && !policy.contains("script-src"), "{route}: {policy}");
        }
        let headers = ["x-frame-options", "referrer-policy", "cache-control"].map(|name| page.header(name));
        assert_eq!(headers, ["DENY", "no-referrer", "no-store"], "{route}");
    }
}

#[tokio::test]
async fn markup_from_a_request_stays_text() {
    let server = start("pages.name = 'A & <B>'", "").await;
    let (browser, markup) = (Browser::new(&server), "\"'><marquee>");
    let page = browser.authorize(&[("login_hint", markup)]).await.says(200, "A &#38; &#60;B&#62;");
    assert_eq!(page.form("Sign in").value("username"), markup);
    let grant = [("grant_type", "password"), CREDENTIALS[0], CREDENTIALS[1]];
    send(server.form("/connect/token", "app", &grant).header("user-agent", markup)).await.expect(200);
    browser.sign_in(&page).await;
    for route in ["/account".to_owned(), url("/device", &[("user_code", markup)]), url("/device", &[(markup, "1"); 2])]
    {
        let page = browser.open(&route).await;
        assert!(page.text.contains("marquee") && !page.text.contains("<marquee"), "{}", page.text);
    }
}

#[tokio::test]
async fn the_pages_take_their_logo_and_colour_from_the_configuration() {
    let site = Site::new();
    let settings = "pages = { logo_file = 'logo.png', color = '#ffd400' }";
    let missing = regrant::Config::from_toml(settings, site.path("")).unwrap_err().to_string();
    assert!(missing.contains("pages.logo_file"), "{missing}");
    std::fs::write(site.path("logo.png"), "the image").unwrap();
    let server = Server::on(site, None, settings, |builder| builder).await;
    let logo = server.get("/account/logo").await;
    assert_eq!((logo.header("content-type"), logo.text.as_str()), ("image/png", "the image"));
    assert!(server.get("/account/style.css").await.text.contains("--brand: #ffd400; --on-brand: #000000;"));
}
