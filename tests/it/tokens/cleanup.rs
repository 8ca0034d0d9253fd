//! What cleanup keeps, and for how long.

use std::time::Duration;

use crate::support::*;

const SPENT: &str = "token_entries WHERE kind = 1 AND status <> 0";

async fn prune_after(server: &Server, time: Duration) {
    server.clock.advance(time);
    server.regrant.prune().await.unwrap();
}

#[tokio::test]
async fn a_spent_token_loses_its_payload_with_the_windows_and_its_entry_with_replay_detection() {
    let server = Server::start("[refresh_tokens]\nrecovery_window = '1h'\nreplay_detection_window = '2d'").await;
    let r0 = server.sign_in().await.refresh;
    let r1 = server.refresh(&r0).await.tokens().refresh;
    let with_payload = format!("{SPENT} AND payload IS NOT NULL");
    prune_after(&server, SECOND * 29).await;
    assert_eq!(server.refresh(&r0).await.tokens().refresh, r1);
    prune_after(&server, HOUR - SECOND * 30).await;
    assert_eq!(server.database.count(&with_payload), 1);
    prune_after(&server, SECOND * 10).await;
    assert_eq!(server.database.count(&with_payload), 1, "a node whose clock is behind may still need it");
    prune_after(&server, SECOND).await;
    assert_eq!((server.database.count(SPENT), server.database.count(&with_payload)), (1, 0));
    prune_after(&server, DAY * 2 - HOUR - SECOND * 11).await;
    assert_eq!(server.database.count(SPENT), 1);
    prune_after(&server, MINUTE + SECOND).await;
    assert_eq!(server.database.count(SPENT), 0);
    server.refresh(&r0).await.refused("invalid_grant");
    server.refresh(&r1).await.expect(200);
}

#[tokio::test]
async fn a_token_spent_long_ago_and_past_its_own_expiry_still_reveals_a_replay() {
    let server = Server::start("").await;
    let r0 = server.sign_in().await.refresh;
    let mut live = server.refresh(&r0).await.tokens().refresh;
    for _ in 0..2 {
        prune_after(&server, DAY * 13).await;
        live = server.refresh(&live).await.tokens().refresh;
    }
    server.refresh(&r0).await.refused("invalid_grant");
    assert!(!server.is_active(&live).await);
}

#[tokio::test]
async fn a_window_that_was_lengthened_keeps_tokens_spent_before() {
    let server = Server::start("").await;
    let r0 = server.sign_in().await.refresh;
    server.refresh(&r0).await.expect(200);
    let server = server.restart("refresh_tokens.recovery_window = '7d'").await;
    prune_after(&server, DAY).await;
    server.refresh(&r0).await.expect(200);
}

#[tokio::test]
async fn a_window_that_was_lengthened_too_late_hides_no_replay() {
    let server = Server::start("").await;
    let r0 = server.sign_in().await.refresh;
    let r1 = server.refresh(&r0).await.tokens().refresh;
    prune_after(&server, MINUTE).await;
    let server = server.restart("refresh_tokens.grace_window = '1h'").await;
    server.refresh(&r0).await.refused("invalid_grant");
    assert!(!server.is_active(&r1).await);
}

#[tokio::test]
async fn in_the_end_nothing_is_left() {
    let server = Server::start("refresh_tokens.recovery_window = '1d'").await;
    let r0 = server.sign_in().await.refresh;
    server.refresh(&r0).await.expect(200);
    server.clock.advance(HOUR);
    server.refresh(&r0).await.expect(200);
    server.revoke("app", &server.sign_in().await.refresh).await.expect(200);
    server.client_token("app").await;
    server.password_grant("app", "nobody", "wrong", &[]).await.expect(400);
    for _ in 0..2 {
        prune_after(&server, DAY * 46).await;
    }
    for table in ["families", "token_entries", "counters", "events"] {
        assert_eq!(server.database.count(table), 0, "{table}");
    }
}

#[tokio::test]
async fn two_nodes_clean_up_50_000_entries_under_traffic() {
    let server = Server::start("").await;
    let nodes = [&server, &server.another_node().await];
    let signed_in = at_once(4, |_| server.sign_in()).await;
    server.database.execute(
        "WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 50000)
         INSERT INTO token_entries (id, family_id, kind, status, hash, created_at, expires_at, retries, sweep_at)
         SELECT 1000000000 + n, family_id, 0, 0, hash, 1, 2, 0, 2 FROM numbers, (SELECT * FROM token_entries LIMIT 1) model",
    );
    let done = std::cell::Cell::new(false);
    let cleanup = async {
        let removed: usize =
            at_once(2, |index| nodes[index].regrant.prune()).await.into_iter().map(Result::unwrap).sum();
        done.set(true);
        removed
    };
    let traffic = at_once(4, async |index| {
        let mut token = signed_in[index].refresh.clone();
        while !done.get() {
            token = nodes[index % 2].refresh(&token).await.tokens().refresh;
        }
    });
    assert_eq!(tokio::join!(cleanup, traffic).0, 50_000);
    assert_eq!(server.database.count("token_entries WHERE id > 1000000000"), 0);
}

#[tokio::test]
async fn a_serving_node_cleans_up_by_itself() {
    let server = Server::start("cleanup.interval = '1s'").await;
    server.client_token("app").await;
    server.clock.advance(HOUR * 2);
    eventually("the entry to go", || (server.database.count("token_entries") == 0).then_some(())).await;
}
