//! The middleware, the extractor and their challenges.

use actix_web::web;
use regrant::resource::{AccessToken, Rejection};

use super::harness::*;
use super::key::Key;
use crate::support::*;

#[tokio::test]
async fn challenges_follow_rfc_6750() {
    let server = Server::start("").await;
    let (validator, token) = (Mode::Local.validator(&server).await, server.sign_in().await.access);
    for headers in [&[][..], &[("authorization", "Basic YTpi")]] {
        let answer = call(&validator, headers).await.expect(401);
        assert_eq!(answer.header("www-authenticate"), r#"Bearer, DPoP algs="ES256 ES384 RS256 PS256 EdDSA""#);
        assert_eq!(answer.text, "");
    }
    let header = format!("bEARER  {token}");
    call(&validator, &[("Authorization", &header)]).await.expect(200);
    assert_invalid(call(&validator, &[("authorization", &header), ("authorization", &header)]).await);

    let answer = bearer(&validator.requiring("a").requiring("c\"\n"), &token).await;
    assert!(answer.header("www-authenticate").ends_with(r#"scope="a c?""#));
    assert_challenge(answer, "Bearer", "insufficient_scope");
}

#[tokio::test]
async fn the_extractor_works_alone_and_a_route_without_a_validator_stays_shut() {
    async fn needs_b(token: AccessToken) -> Result<&'static str, Rejection> {
        token.require_scope("b").map(|()| "in")
    }
    let server = Server::start("").await;
    let validator = Mode::Local.validator(&server).await;
    let routes = |routes: &mut web::ServiceConfig| {
        routes
            .service(web::resource("/plain").app_data(validator.clone()).get(needs_b))
            .service(web::resource("/data").app_data(web::Data::new(validator.requiring("a"))).get(needs_b))
            .service(web::resource("/forgotten").get(needs_b));
    };
    for (scope, statuses) in [("a b", [200, 200, 500]), ("b", [200, 403, 500]), ("a", [403, 403, 500])] {
        let token = server.password_grant("app", USER, PASSWORD, &[("scope", scope)]).await.tokens().access;
        for (path, status) in ["/plain", "/data", "/forgotten"].into_iter().zip(statuses) {
            respond(routes, get(path, &[("authorization", &format!("Bearer {token}"))])).await.expect(status);
        }
    }
    respond(routes, get("/plain", &[])).await.expect(401);
}

#[tokio::test]
async fn nested_guards_spend_one_proof_and_each_keeps_its_own_demands() {
    let (server, key) = (Server::start("").await, Key::new());
    let (outer, token) = (Mode::Local.validator(&server).await, key.sign_in(&server, "app").await.access);
    let elsewhere = Mode::Local.builder(&server, "https://other.example.test").build().await.unwrap();
    for (inner, status) in [(outer.requiring("b"), 200), (outer.requiring("c"), 403), (elsewhere, 401)] {
        let orders = web::resource("/orders").app_data(outer.clone()).get(show_claims).wrap(inner);
        let scope = web::scope("").service(orders).wrap(outer.requiring("a"));
        let proof = key.proof_for(&server, "GET", ORDERS, &token);
        let request = get("/orders", &[("authorization", &format!("DPoP {token}")), ("dpop", &proof)]);
        respond(|routes| _ = routes.service(scope), request).await.expect(status);
    }
}
