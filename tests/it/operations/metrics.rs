use reqwest::Method;

use super::{get, replay};
use crate::support::{DAY, Server, Site, send};

const TOKEN: &str = "a-token-for-prometheus";

#[tokio::test]
async fn metrics_need_their_own_token_or_an_admins() {
    let server = Server::start(&format!("metrics.token = '{TOKEN}'")).await;
    let with = async |route: &str, token: &str| send(server.request(Method::GET, route).bearer_auth(token)).await;
    server.get("/metrics").await.expect(401);
    with("/metrics", "another-token").await.expect(401);
    with("/metrics", &server.sign_in().await.access).await.expect(403);
    with("/metrics", TOKEN).await.expect(200);
    with("/admin/users", TOKEN).await.expect(401);
    get(&server, "/metrics").await.expect(200);
    Server::start("").await.get("/metrics").await.expect(401);

    let site = Site::new();
    site.configure("http://127.0.0.1", "metrics.token = ''");
    site.run(&["config", "check"]).fails_with("metrics.token");
}

#[tokio::test]
async fn metrics_count_what_happened_under_fixed_labels() {
    let server = Server::start("cleanup.interval = '1h'").await;
    replay(&server).await;
    get(&server, "/admin/users/somebody").await.expect(404);
    let text = get(&server, "/metrics").await.text;
    for line in [
        r#"regrant_refreshes_total{outcome="rotated",cause=""} 1"#,
        r#"regrant_refreshes_total{outcome="refused",cause="replay"} 1"#,
        r#"regrant_http_request_duration_seconds_count{route="/connect/token"} 5"#,
        r#"regrant_http_responses_total{route="/admin/users/{id}",status="4xx"} 1"#,
        "regrant_database_up 1",
    ] {
        assert!(text.lines().any(|own| own == line), "{line} is not in {text}");
    }
    assert!(!text.contains("somebody"));

    server.clock.advance(DAY);
    assert!(!get(&server, "/metrics").await.text.contains("\nregrant_cleanup_backlog 0\n"));
    server.regrant.prune().await.unwrap();
    assert!(get(&server, "/metrics").await.text.contains("\nregrant_cleanup_backlog 0\n"));
}

#[tokio::test]
async fn with_json_logs_an_answer_carries_the_request_id() {
    let server = Server::start("log.format = 'json'").await;
    let id = async |given: &str| {
        let answer = send(server.request(Method::GET, "/admin/users").header("x-request-id", given)).await;
        answer.header("x-request-id").to_owned()
    };
    assert_eq!(id("proxy-42").await, "proxy-42");
    let (one, other) = (id("not \"plain\"").await, id("").await);
    assert!(one.len() == 32 && other.len() == 32 && one != other);
}
