//! Redirect URIs, judged by a parser that reads them as a browser does.

use actix_web::test::TestRequest;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use url::Url;

use super::{cases, near, open, text};
use crate::proof::node::encoded;
use crate::proof::runner::{Tally, for_all};

const REGISTERED: [&str; 5] = [
    "https://app.example.test/cb?x=1",
    "http://127.0.0.1/cb",
    "http://localhost:3000/cb",
    "http://[::1]/cb",
    "com.example.app:/cb",
];
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

/// Without its query, and without the port that a loopback address may choose.
fn destination(uri: &str) -> Url {
    let mut url = Url::parse(uri).unwrap();
    url.set_query(None);
    if matches!(url.host_str(), Some("127.0.0.1" | "localhost" | "[::1]")) {
        url.set_port(None).unwrap();
    }
    url
}

fn redirect_uri() -> impl Strategy<Value = String> {
    let tricks = near(&[":8080", ":0", ":65536", ":", "1", "@evil.test", ".evil.test", "/..", "#", "?", "\\", "\t"]);
    (select(&REGISTERED[..]), tricks, any::<Index>(), 0..4).prop_map(|(uri, trick, anywhere, place)| {
        let at = match place {
            0 => return uri.to_owned(),
            1 => anywhere.index(uri.len() + 1),
            _ => uri.find("/cb").unwrap(),
        };
        [&uri[..at], &trick, &uri[at..]].concat()
    })
}

#[test]
fn a_browser_is_sent_only_to_a_registered_uri_and_brings_its_state_back_unchanged() {
    let settings = format!(
        "[[clients]]
        id = 'app'
        grant_types = ['authorization_code']
        redirect_uris = {REGISTERED:?}
        post_logout_redirect_uris = {REGISTERED:?}"
    );
    let ((system, node), tally) = (open(&settings), Tally::default());
    let names = ["scope", "resource", "nonce", "max_age", "login_hint", "id_token_hint", "dpop_jkt", "tenant"];
    let route = select(vec!["/connect/authorize", "/connect/authorize", "/connect/endsession"]);
    let request = (route, redirect_uri(), text(), prop::option::of((select(names.to_vec()), text())));
    for_all(cases(1000), request, |(route, uri, state, more)| {
        // With `prompt=none`, a browser that is not signed in goes straight back.
        let mut fields = vec![("client_id", "app"), ("response_type", "code"), ("prompt", "none"), ("state", &state)];
        fields.extend([("redirect_uri", &*uri), ("post_logout_redirect_uri", &uri)]);
        fields.extend([("code_challenge", CHALLENGE), ("code_challenge_method", "S256")]);
        fields.extend(more.as_ref().map(|(name, value)| (*name, &**value)));
        let query = encoded(&fields);
        if query.len() > 60_000 {
            return;
        }
        let reply = system.block_on(node.call(TestRequest::get().uri(&format!("{route}?{query}"))));
        assert!([200, 303, 400].contains(&reply.status), "{reply:?}");
        let Some(location) = reply.location else {
            assert!(!REGISTERED.contains(&&*uri) || !state.is_empty() || more.is_some(), "a right request was refused");
            return tally.count("page");
        };
        assert!(REGISTERED.map(destination).contains(&destination(&location)), "sent to {location}");
        let location = Url::parse(&location).unwrap();
        let returned = location.query_pairs().find(|(name, _)| name == "state").unwrap_or_default().1;
        assert_eq!(returned, state);
        tally.count(if REGISTERED.contains(&&*uri) { "exact" } else { "another port" });
    });
    tally.assert_met(&["page", "exact", "another port"]);
}
