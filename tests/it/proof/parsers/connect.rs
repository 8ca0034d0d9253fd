//! Forms, credentials, scopes and proofs at the routes that clients post to.

use actix_web::http::header::HeaderValue;
use actix_web::test::TestRequest;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use proptest::prelude::*;
use proptest::sample::select;
use regrant::{NewUser, SignIn};
use serde_json::{Value, json};

use super::{cases, header, json_value, near, open, text};
use crate::proof::node::{FORM, ISSUER, Reply, encoded};
use crate::proof::runner::{Tally, for_all};
use crate::support::{API, USER};

/// `app:app-secret`.
const APP: &str = "Basic YXBwOmFwcC1zZWNyZXQ=";
const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

#[track_caller]
fn assert_oauth_answer(reply: &Reply, tally: &Tally) {
    assert!([200, 400, 401, 413, 429].contains(&reply.status), "{reply:?}");
    if reply.status == 200 {
        return tally.count("served");
    }
    // RFC 6749 section 5.2.
    let is_allowed = |c: char| matches!(c, ' '..='~') && !matches!(c, '"' | '\\');
    assert!(!reply.text("error").is_empty() && reply.text("error_description").chars().all(is_allowed), "{reply:?}");
    tally.count(reply.text("error"));
}

fn client_credentials(authorization: HeaderValue) -> TestRequest {
    let request = TestRequest::post().uri("/connect/token").insert_header(FORM);
    request.insert_header(("authorization", authorization)).set_payload("grant_type=client_credentials")
}

#[test]
fn no_form_gives_a_server_error() {
    // Few passwords get as far as their hash, which would be most of the time.
    let ((system, node), tally) = (open("limits.failed_sign_ins_per_minute = 10"), Tally::default());
    let issued = system.block_on(async {
        let user = node.regrant.add_user(NewUser::new(USER).confirmed()).await.unwrap();
        node.regrant.sign_in(SignIn::new(user, "app")).await.unwrap()
    });
    let forged = (json_value(), any::<bool>()).prop_map(|(jti, as_object)| {
        let claims = if as_object { json!({ "jti": jti }) } else { jti };
        format!("eyJhbGciOiJFUzI1NiJ9.{}.AAAA", BASE64_URL_SAFE_NO_PAD.encode(claims.to_string()))
    });
    let token = prop_oneof![3 => near(&[issued.access_token(), issued.refresh_token().unwrap()]), 1 => forged.clone()];
    let others = [
        "scope",
        "resource",
        "tenant",
        "client_id",
        "client_assertion_type",
        "token_type_hint",
        "TwoFactorCode",
        "TwoFactorProvider",
        "RecoveryCode",
        "code_verifier",
        "redirect_uri",
    ];
    let grants = [
        "refresh_token",
        "password",
        "client_credentials",
        "authorization_code",
        "urn:ietf:params:oauth:grant-type:device_code",
    ];
    let form = (
        select(vec!["/connect/token", "/connect/token", "/connect/introspect", "/connect/revocation"]),
        (near(&grants), token, near(&[USER]), prop::option::weighted(0.1, forged)),
        prop::collection::vec((near(&others), near(&["a", API, "app"])), 0..3),
        prop::option::weighted(0.1, prop::collection::vec(any::<u8>(), 0..20)),
        (select(vec!["user-agent", "x-forwarded-for", "__tenant", "origin", "cookie"]), text()),
    );
    for_all(cases(1000), form, |(route, (grant, token, name, assertion), more, raw, (header_name, header_text))| {
        let mut fields = vec![("grant_type", &*grant), ("username", &name)];
        fields.extend(["token", "refresh_token", "password", "code", "device_code"].map(|field| (field, &*token)));
        fields.extend(more.iter().map(|(name, value)| (&**name, &**value)));
        let mut request = TestRequest::post().uri(route).insert_header(FORM);
        match &assertion {
            Some(assertion) => {
                fields.extend([("client_assertion", &**assertion), ("client_assertion_type", JWT_BEARER)])
            }
            None => request = request.insert_header(("authorization", APP)),
        }
        let body = [encoded(&fields).into_bytes(), raw.unwrap_or_default()].concat();
        let request = request.insert_header((header_name, header(header_text))).set_payload(body);
        assert_oauth_answer(&system.block_on(node.call(request)), &tally);
    });
    tally.assert_met(&["served", "invalid_request", "invalid_client", "invalid_grant", "unsupported_grant_type"]);
}

#[test]
fn a_secret_is_accepted_in_each_encoding_and_nothing_else_is() {
    const SECRET: &str = "p+q %41:&=é 0123456789abcdef0123456789";
    let (system, node) = open(&format!("[[clients]]\nid = 'app'\nsecret = '{SECRET}'"));
    let tally = Tally::default();
    let encode = |secret: &str, style| match style {
        0 => secret.as_bytes().to_vec(),
        1 => url::form_urlencoded::byte_serialize(secret.as_bytes()).collect::<String>().into_bytes(),
        _ => percent_encode(secret.as_bytes(), NON_ALPHANUMERIC).to_string().into_bytes(),
    };
    let sent = (near(&["app"]), near(&[SECRET]), 0..3, select(vec!["Basic", "basic", "BASIC "]));
    for_all(cases(300), sent, |(id, secret, style, scheme)| {
        let pair = [encode(&id, style), b":".to_vec(), encode(&secret, style)].concat();
        let authorization = header(format!("{scheme} {}", BASE64_STANDARD.encode(pair)));
        let reply = system.block_on(node.call(client_credentials(authorization)));
        assert_oauth_answer(&reply, &tally);
        assert_eq!(reply.status, if id == "app" && secret == SECRET { 200 } else { 401 });
    });
    for_all(cases(300), (near(&["Basic ", "Bearer "]), any::<Vec<u8>>(), any::<bool>()), |(scheme, bytes, raw)| {
        let credentials = if raw { bytes } else { BASE64_STANDARD.encode(bytes).into_bytes() };
        let reply = system.block_on(node.call(client_credentials(header([scheme.into_bytes(), credentials].concat()))));
        assert_oauth_answer(&reply, &tally);
        assert_ne!(reply.status, 200);
    });
    tally.assert_met(&["served", "invalid_client", "invalid_request"]);
}

#[test]
fn a_token_has_just_the_scopes_that_were_asked_for_and_allowed() {
    let ((system, node), tally) = (open(""), Tally::default());
    let scope = prop::collection::vec(near(&["a", "b", "a", "b", "", "A", "regrant:admin"]), 0..4);
    for_all(cases(400), scope, |words| {
        let scope = words.join(" ");
        let fields = [("grant_type", "client_credentials"), ("scope", &scope)];
        let reply = system.block_on(node.post("/connect/token", "app", &fields));
        assert_oauth_answer(&reply, &tally);
        let set = |text: &str| -> std::collections::BTreeSet<String> {
            text.split(' ').filter(|word| !word.is_empty()).map(str::to_owned).collect()
        };
        let (asked, allowed) = (set(&scope), set("a b"));
        assert_eq!(reply.status == 200, asked.is_subset(&allowed), "{reply:?}");
        if reply.status == 200 {
            assert_eq!(set(reply.text("scope")), if asked.is_empty() { allowed } else { asked });
        }
    });
    tally.assert_met(&["served", "invalid_scope", "invalid_request"]);
}

#[test]
fn a_signed_proof_with_any_member_changed_gives_no_server_error() {
    let ((system, node), tally) = (open(""), Tally::default());
    let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let encode = |bytes: &[u8]| BASE64_URL_SAFE_NO_PAD.encode(bytes);
    let (x, y) = key.public_key().as_ref()[1..].split_at(32);
    let essential = ["/0/typ", "/0/alg", "/0/jwk", "/0/jwk/kty", "/0/jwk/x", "/0/jwk/y", "/1/htm", "/1/htu", "/1/iat"];
    let others = ["/0/jwk/crv", "/0/kid", "/1/jti", "/1/jti", "/1/nonce", "/1/exp", "/1/ath"];
    let names = near(&["none", "HS256", "RS256", "EdDSA", "RSA", "OKP", "oct", "P-384", "Ed25519"]);
    let change = (select([&essential[..], &others].concat()), prop_oneof![json_value(), names.prop_map(Value::from)]);
    for_all(cases(500), change, |(member, value)| {
        let mut parts = json!([
            { "typ": "dpop+jwt", "alg": "ES256", "kid": "",
              "jwk": { "kty": "EC", "crv": "P-256", "x": encode(x), "y": encode(y) } },
            { "jti": uuid::Uuid::new_v4(), "htm": "POST", "htu": format!("{ISSUER}/connect/token"),
              "iat": node.site.clock.seconds(), "nonce": "", "exp": i32::MAX, "ath": null },
        ]);
        *parts.pointer_mut(member).unwrap() = value;
        let signed = [0, 1].map(|part| encode(parts[part].to_string().as_bytes())).join(".");
        let signature = key.sign(&SystemRandom::new(), signed.as_bytes()).unwrap();
        let proof = ("dpop", format!("{signed}.{}", encode(signature.as_ref())));
        let reply = system.block_on(node.call(client_credentials(header(APP)).insert_header(proof)));
        assert_oauth_answer(&reply, &tally);
        if essential.contains(&member) {
            assert_eq!(reply.text("error"), "invalid_dpop_proof");
        }
    });
    tally.assert_met(&["served", "invalid_dpop_proof"]);
}
