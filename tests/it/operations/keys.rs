use std::time::{Duration, Instant};

use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};

use super::{each, explain};
use crate::support::{API, DAY, HOUR, MINUTE, Server};

fn key_id(jwt: &str) -> String {
    jsonwebtoken::decode_header(jwt).unwrap().kid.unwrap()
}

async fn signer(server: &Server) -> String {
    key_id(&server.client_token("app").await)
}

/// Waits until the node publishes such a set.
async fn published(server: &Server, wanted: impl Fn(&JwkSet) -> bool) -> JwkSet {
    let started = Instant::now();
    loop {
        let keys = serde_json::from_value(server.get("/.well-known/jwks.json").await.json).unwrap();
        if wanted(&keys) {
            return keys;
        }
        assert!(started.elapsed() < MINUTE, "the keys stayed {keys:?}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// As an API checks a token by itself.
fn verifies(keys: &JwkSet, jwt: &str) -> bool {
    let mut validation = Validation::new(Algorithm::ES256);
    validation.set_audience(&[API]);
    let key = keys.find(&key_id(jwt)).map(|key| DecodingKey::from_jwk(key).unwrap());
    key.is_some_and(|key| jsonwebtoken::decode::<serde_json::Value>(jwt, &key, &validation).is_ok())
}

#[tokio::test]
async fn a_key_is_published_before_it_signs_and_earlier_tokens_and_links_work() {
    let server = Server::start("access_tokens.lifetime = '3d'\nidentity.providers.default.lifetime = '3d'").await;
    let (other, user, before) = (server.another_node().await, server.user_id().await, server.sign_in().await);
    let link = server.regrant.issue_identity_token(&user, "default", "Invite").await.unwrap();

    assert_eq!(server.run(&["keys", "rotate"]).ok(), server.run(&["keys", "rotate"]).ok());
    let listed = server.run(&["keys", "list", "--json"]).json();
    assert_eq!(each(listed.as_array().unwrap(), "state"), ["signing", "signing", "upcoming", "upcoming"]);
    let cached = published(&server, |set| set.keys.len() == 4).await;
    published(&other, |set| set.keys.len() == 4).await;
    assert_eq!(signer(&other).await, key_id(&before.access));

    server.clock.advance(DAY + HOUR);
    let after = other.refresh(&before.refresh).await.tokens();
    assert_ne!(key_id(&after.access), key_id(&before.access));
    assert!(verifies(&cached, &after.access) && server.is_active(&before.access).await);
    assert_eq!(other.regrant.check_identity_token(&user, "default", "Invite", link.token()).await.unwrap(), Ok(()));

    let old = listed.as_array().unwrap().iter().find(|key| key["id"] == key_id(&before.access)).unwrap();
    let until: chrono::DateTime<chrono::Utc> = old["published_until"].as_str().unwrap().parse().unwrap();
    assert!(until.timestamp() - server.clock.seconds() > (DAY * 3 - HOUR).as_secs() as i64);
    server.clock.advance(DAY * 3);
    let keys = published(&other, |set| set.keys.len() == 2).await;
    assert!(verifies(&keys, &after.access) && !verifies(&keys, &before.access));
}

#[tokio::test]
async fn two_nodes_follow_the_schedule_as_one() {
    let server = Server::start("keys.rotation_interval = '10d'").await;
    let (other, first) = (server.another_node().await, signer(&server).await);
    server.clock.advance(DAY * 9);
    for node in [&server, &other] {
        published(node, |set| set.keys.len() == 4).await;
        assert_eq!(signer(node).await, first);
    }
    server.clock.advance(DAY);
    assert_ne!(signer(&server).await, first);
    assert_eq!(signer(&server).await, signer(&other).await);

    server.clock.advance(DAY + HOUR);
    published(&server, |set| set.keys.len() == 2).await;
    assert_eq!(
        (server.database.events("signing_key.published"), server.database.events("signing_key.removed")),
        (2, 2)
    );
}

#[tokio::test]
async fn rotating_now_brings_the_waiting_keys_forward() {
    let server = Server::start("").await;
    let first = signer(&server).await;
    server.run(&["keys", "rotate"]).ok();
    server.run(&["keys", "rotate", "--now"]).ok();
    server.clock.advance(HOUR);
    assert_ne!(signer(&server.another_node().await).await, first);
    assert_eq!(server.database.count("signing_keys"), 4);
}

#[tokio::test]
async fn rotating_now_waits_for_the_nodes_and_for_a_validators_pause() {
    let server = Server::start("").await;
    server.run(&["keys", "rotate", "--now"]).ok();
    let listed = server.run(&["keys", "list", "--json"]).json();
    let newest = listed.as_array().unwrap().last().unwrap();
    let time = |field| newest[field].as_str().unwrap().parse::<chrono::DateTime<chrono::Utc>>().unwrap();
    assert_eq!((time("signs_from") - time("created_at")).num_seconds(), 10);
}

#[tokio::test]
async fn a_withdrawn_key_is_replaced_at_once_and_nobody_is_signed_out() {
    let server = Server::start("").await;
    let before = server.sign_in().await;
    let leaked = key_id(&before.access);
    server.run(&["keys", "withdraw", &leaked]).ok();
    let keys = published(&server, |set| set.find(&leaked).is_none()).await;
    assert!(verifies(&keys, &server.refresh(&before.refresh).await.tokens().access));
    assert!(explain(&server, &before.access).await["summary"].as_str().unwrap().contains("no longer published"));
    server.run(&["keys", "withdraw", &leaked]).fails_with("no signing key");

    server.run(&["keys", "withdraw", "--all"]).ok();
    published(&server, |set| set.keys.len() == 2 && set.keys.iter().all(|key| !keys.keys.contains(key))).await;
    assert_eq!(server.database.events("signing_key.withdrawn"), 3);
}
