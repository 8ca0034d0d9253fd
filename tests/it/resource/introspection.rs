//! The credentials and the cache of introspection.

use regrant::resource::Validator;

use super::harness::*;
use super::relay::Relay;
use crate::support::*;

#[tokio::test]
async fn the_cache_spares_the_server_and_delays_a_revocation_by_no_more_than_its_length() {
    let server = Server::start("").await;
    let (token, relay) = (server.sign_in().await.access, Relay::to(&server).await);
    let builder = Mode::Introspection.builder(&server, API).internal_url(&relay.url).cache_for(SECOND * 10);
    let validator = builder.build().await.unwrap();
    bearer(&validator, &token).await.expect(200);
    server.revoke("app", &token).await.expect(200);
    server.clock.advance(SECOND * 9);
    bearer(&validator, &token).await.expect(200);
    assert_challenge(bearer(&validator.requiring("c"), &token).await, "Bearer", "insufficient_scope");
    assert_eq!(relay.requests(), 2);
    server.clock.advance(SECOND);
    assert_invalid(bearer(&validator, &token).await);
}

#[tokio::test]
async fn the_cache_does_not_carry_a_token_past_its_expiry() {
    let server = Server::start("access_tokens.lifetime = '10s'").await;
    let validator = Mode::Introspection.builder(&server, API).cache_for(MINUTE).build().await.unwrap();
    let token = server.sign_in().await.access;
    bearer(&validator, &token).await.expect(200);
    server.clock.advance(SECOND * 10);
    assert_invalid(bearer(&validator, &token).await);
}

#[tokio::test]
async fn any_secret_works_and_a_wrong_one_is_not_blamed_on_the_token() {
    let server =
        Server::start(&format!("clients = [{{ id = 'a:b', secret = 'ü +%41:', introspects = ['{API}'] }}]")).await;
    let token = server.sign_in().await.access;
    let with = |secret| Validator::introspection(&server.issuer, API, "a:b", secret).build();
    bearer(&with("ü +%41:").await.unwrap(), &token).await.expect(200);
    assert_unavailable(bearer(&with("wrong").await.unwrap(), &token).await);
}
