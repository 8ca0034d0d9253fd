//! Key-bound tokens in each mode of validation.

use std::collections::HashMap;
use std::error::Error;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use regrant::BoxFuture;
use regrant::resource::ProofMemory;

use super::harness::*;
use super::key::Key;
use crate::support::*;

#[track_caller]
fn assert_bad_proof(answer: Answer) {
    assert_challenge(answer, "DPoP", "invalid_dpop_proof");
}

#[tokio::test]
async fn a_bound_token_needs_a_fresh_proof_by_its_key_for_this_request() {
    let (server, key) = (Server::start("").await, Key::new());
    let (token, unbound) = (key.sign_in(&server, "public").await.access, server.sign_in().await.access);
    let cached = Mode::Introspection.builder(&server, API).cache_for(MINUTE * 5);
    for builder in Mode::ALL.map(|mode| mode.builder(&server, API)).into_iter().chain([cached]) {
        let validator = builder.build().await.unwrap();
        let old = key.proof_for(&server, "GET", ORDERS, &token);
        server.clock.advance(SECOND * 121);
        let proof = key.proof_for(&server, "GET", ORDERS, &token);
        let answers = at_once(6, |_| bound(&validator, &token, &proof)).await;
        let (admitted, refused): (Vec<_>, Vec<_>) = answers.into_iter().partition(|answer| answer.status == 200);
        assert_eq!(admitted.len(), 1);
        refused.into_iter().for_each(assert_bad_proof);

        for wrong in [
            old,
            Key::new().proof_for(&server, "GET", ORDERS, &token),
            key.proof_for(&server, "POST", ORDERS, &token),
            key.proof_for(&server, "GET", "https://api.example.test/invoices", &token),
            key.proof_for(&server, "GET", ORDERS, &unbound),
        ] {
            assert_bad_proof(bound(&validator, &token, &wrong).await);
        }
        let (header, fresh) = (format!("DPoP {token}"), key.proof_for(&server, "GET", ORDERS, &token));
        assert_bad_proof(call(&validator, &[("authorization", &header)]).await);
        assert_bad_proof(call(&validator, &[("authorization", &header), ("dpop", &fresh), ("dpop", &fresh)]).await);
        assert_invalid(call(&validator, &[("authorization", &format!("Bearer {token}")), ("dpop", &fresh)]).await);
        assert_challenge(bound(&validator.requiring("b"), &token, &fresh).await, "DPoP", "insufficient_scope");
        let for_unbound = key.proof_for(&server, "GET", ORDERS, &unbound);
        assert_challenge(bound(&validator, &unbound, &for_unbound).await, "DPoP", "invalid_token");

        // The last second in which its `iat` would do.
        server.clock.advance(SECOND * 120);
        assert_bad_proof(bound(&validator, &token, &proof).await);
    }
}

#[tokio::test]
async fn the_url_comes_from_the_settings_and_never_from_the_host_header() {
    let clients = format!("clients = [{{ id = 'public', audiences = ['{API}', 'orders'] }}]");
    let (server, key) = (Server::start(&clients).await, Key::new());
    let token = key.sign_in(&server, "public").await.access;
    let proof = key.proof_for(&server, "GET", "https://files.example.test/v1/orders", &token);
    let (header, host) = (format!("DPoP {token}"), "files.example.test/v1");
    let headers = [("authorization", &*header), ("dpop", &proof), ("x-forwarded-host", host), ("host", host)];
    assert_bad_proof(call(&Mode::Local.validator(&server).await, &headers).await);

    let named = || Mode::Local.builder(&server, "orders");
    assert_unavailable(call(&named().build().await.unwrap(), &headers).await);
    call(&named().public_url("https://files.example.test/v1/").build().await.unwrap(), &headers).await.expect(200);
}

#[tokio::test]
async fn an_api_can_insist_on_bound_tokens() {
    let (server, key) = (Server::start("").await, Key::new());
    let validator = Mode::Local.builder(&server, API).require_dpop().build().await.unwrap();
    assert_challenge(bearer(&validator, &server.sign_in().await.access).await, "DPoP", "invalid_token");
    assert!(call(&validator, &[]).await.header("www-authenticate").starts_with("DPoP algs="));
    let token = key.sign_in(&server, "app").await.access;
    bound(&validator, &token, &key.proof_for(&server, "GET", ORDERS, &token)).await.expect(200);
}

#[tokio::test]
async fn with_entry_validation_a_proof_works_once_across_processes() {
    let (server, key) = (Server::start("").await, Key::new());
    let token = key.sign_in(&server, "public").await.access;
    let nodes = [Mode::Entries.validator(&server).await, Mode::Entries.validator(&server).await];
    let proof = key.proof_for(&server, "GET", ORDERS, &token);
    let answers = at_once(8, |index| bound(&nodes[index % 2], &token, &proof)).await;
    assert_eq!(answers.iter().filter(|answer| answer.status == 200).count(), 1);
    assert_eq!(answers.iter().filter(|answer| answer.status == 401).count(), 7);

    break_table(&server, "counters");
    assert_unavailable(bound(&nodes[0], &token, &key.proof_for(&server, "GET", ORDERS, &token)).await);
}

/// `None` while it is down.
#[derive(Clone)]
struct SharedMemory(Arc<Mutex<Option<HashMap<String, Duration>>>>);

impl ProofMemory for SharedMemory {
    fn insert<'a>(&'a self, id: &'a str, life: Duration) -> BoxFuture<'a, Result<bool, Box<dyn Error + Send + Sync>>> {
        Box::pin(
            async move { Ok(self.0.lock().unwrap().as_mut().ok_or("down")?.insert(id.to_owned(), life).is_none()) },
        )
    }
}

#[tokio::test]
async fn a_shared_memory_makes_a_proof_work_once_across_processes_in_any_mode() {
    let (server, key) = (Server::start("").await, Key::new());
    let token = key.sign_in(&server, "public").await.access;
    for mode in Mode::ALL {
        let memory = SharedMemory(Arc::new(Mutex::new(Some(HashMap::new()))));
        let node = || mode.builder(&server, API).proof_memory(memory.clone()).build();
        let (first, second) = (node().await.unwrap(), node().await.unwrap());
        let proof = key.proof_for(&server, "GET", ORDERS, &token);
        bound(&first, &token, &proof).await.expect(200);
        assert_bad_proof(bound(&second, &token, &proof).await);
        assert_eq!(memory.0.lock().unwrap().take().unwrap().into_values().collect::<Vec<_>>(), [MINUTE * 4]);
        assert_unavailable(bound(&first, &token, &key.proof_for(&server, "GET", ORDERS, &token)).await);
    }
}

#[tokio::test]
async fn a_full_memory_forgets_nothing_and_frees_itself() {
    let (server, key) = (Server::start("").await, Key::new());
    let token = key.sign_in(&server, "public").await.access;
    let validator = Mode::Local.builder(&server, API).proof_capacity(2).build().await.unwrap();
    let fresh = || key.proof_for(&server, "GET", ORDERS, &token);
    let first = fresh();
    bound(&validator, &token, &first).await.expect(200);
    bound(&validator, &token, &fresh()).await.expect(200);
    assert_unavailable(bound(&validator, &token, &fresh()).await);
    assert_bad_proof(bound(&validator, &token, &first).await);
    bearer(&validator, &server.sign_in().await.access).await.expect(200);
    server.clock.advance(MINUTE * 4);
    bound(&validator, &token, &fresh()).await.expect(200);
}
