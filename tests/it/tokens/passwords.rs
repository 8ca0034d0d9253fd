//! Wrong passwords: lockout, the limit per address, and that neither reveals an account.

use crate::support::*;

async fn description(server: &Server, name: &str, password: &str) -> String {
    server.password_grant("app", name, password, &[]).await.refused("invalid_grant").field("error_description")
}

async fn from(server: &Server, forwarded_for: &str, name: &str, password: &str) -> Answer {
    let fields = [("grant_type", "password"), ("username", name), ("password", password)];
    send(server.form("/connect/token", "app", &fields).header("x-forwarded-for", forwarded_for)).await
}

#[tokio::test]
async fn five_failures_lock_a_known_and_an_unknown_name_alike_for_five_minutes_and_end_no_family() {
    let server = Server::start("").await;
    let node = server.another_node().await;
    let r0 = server.sign_in().await.refresh;
    for attempt in 1..=6 {
        let node = if attempt % 2 == 0 { &node } else { &server };
        let known = description(node, USER, "wrong").await;
        assert_eq!(known, description(node, "nobody@example.test", "wrong").await);
        assert_eq!(known.contains("locked"), attempt >= 5, "attempt {attempt}: {known}");
    }
    server.refresh(&r0).await.expect(200);
    server.clock.advance(MINUTE * 5 - SECOND);
    assert!(description(&server, USER, PASSWORD).await.contains("locked"));
    server.clock.advance(SECOND);
    assert!(!description(&server, USER, "wrong").await.contains("locked"));
    server.sign_in().await;
    assert_eq!(server.database.events("user.locked_out"), 1);
}

#[tokio::test]
async fn a_right_password_resets_the_count() {
    let server = Server::start("").await;
    for _ in 0..2 {
        for _ in 0..4 {
            description(&server, USER, "wrong").await;
        }
        server.sign_in().await;
    }
}

#[tokio::test]
async fn a_burst_of_guesses_gets_no_more_verdicts_than_a_sequence() {
    let server = Server::start("").await;
    let answers = at_once(20, |_| description(&server, USER, "wrong")).await;
    assert_eq!(answers.iter().filter(|text| !text.contains("locked")).count(), 4);
}

#[tokio::test]
async fn the_address_limit_follows_the_client_behind_a_trusted_proxy() {
    let server =
        Server::start("limits.failed_sign_ins_per_minute = 3\ntrusted_proxies = ['127.0.0.1', '10.0.0.0/8']").await;
    let r0 = server.sign_in().await.refresh;
    for (client, same_client) in [("192.0.2.1", "192.0.2.1:4711"), ("2001:db8::1", "[2001:db8::2]:4711")] {
        for index in 0..3 {
            // What the client itself put before its address changes nothing.
            from(
                &server,
                &format!("198.51.100.{index}, {client}, 10.1.2.3"),
                &format!("{index}@example.test"),
                "wrong",
            )
            .await
            .expect(400);
        }
        assert_eq!(from(&server, same_client, USER, PASSWORD).await.expect(429).header("retry-after"), "60");
    }
    from(&server, "192.0.2.2", USER, PASSWORD).await.expect(200);
    server.refresh(&r0).await.expect(200);
    server.clock.advance(MINUTE);
    from(&server, "192.0.2.1", USER, PASSWORD).await.expect(200);
}

#[tokio::test]
async fn a_forwarded_address_from_anyone_else_is_ignored() {
    let server = Server::start("limits.failed_sign_ins_per_minute = 2").await;
    for (index, status) in [400, 400, 429].into_iter().enumerate() {
        from(&server, &format!("192.0.2.{index}"), USER, "wrong").await.expect(status);
    }
}

#[tokio::test]
async fn passwords_are_stored_as_argon2id_and_a_stamp_is_never_empty() {
    let server = Server::start("").await;
    assert_eq!(
        server
            .database
            .count("users WHERE password_hash LIKE '$argon2id$v=19$m=19456,t=2,p=1$%' AND length(security_stamp) = 26"),
        1
    );
    server.password_grant("app", " USER@Example.Test ", PASSWORD, &[]).await.expect(200);
    server.password_grant("api", USER, PASSWORD, &[]).await.refused("unauthorized_client");
}
