use serde_json::json;

use super::{all_pages, change_user, delete, each, get, post, replay};
use crate::support::{DAY, Server, USER, eventually};

#[tokio::test]
async fn events_are_listed_newest_first_and_filtered() {
    let server = Server::start("").await;
    let user = server.user_id().await;
    server.password_grant("app", USER, "wrong", &[]).await.refused("invalid_grant");
    replay(&server).await;
    change_user(&server, json!({ "roles": ["editor"] })).await.expect(200);
    post(&server, &format!("/admin/users/{user}/tokens"), json!({ "provider": "default", "purpose": "A" })).await;
    server.add_user("second@example.test").await;

    let events = all_pages(&server, &format!("/admin/events?limit=2&user_id={user}")).await;
    assert_eq!(
        each(&events, "type"),
        [
            "identity_token.issued",
            "user.updated",
            "refresh_token.replayed",
            "sign_in.succeeded",
            "sign_in.failed",
            "user.created"
        ]
    );
    assert_eq!(events[1]["detail"], json!({ "actor": "admin", "change": "roles" }));
    let filtered = async |query: &str| all_pages(&server, &format!("/admin/events?{query}")).await;
    let time = |index: usize| events[index]["occurred_at"].as_str().unwrap();
    assert_eq!(filtered("type=refresh_token.replayed").await, events[2..3]);
    assert_eq!(filtered(&format!("family_id={}", events[2]["family_id"])).await, events[2..4]);
    assert_eq!(filtered(&format!("client_id=app&since={}", time(2))).await, events[2..3]);
    assert_eq!(filtered(&format!("until={}", time(3))).await, events[3..]);
    get(&server, "/admin/events?type=replay").await.refused("invalid_request");

    assert_eq!(server.run(&["event", "list", "--user", USER, "--since", "1h", "--json"]).json(), json!(events));
    let limited = server.run(&["event", "list", "--limit", "2"]);
    assert!(limited.stdout.lines().count() == 3 && limited.stderr.contains("--limit"));
    delete(&server, &format!("/admin/users/{user}")).await.expect(204);
    assert!(server.run(&["event", "list", "--user", &user]).ok().contains("user.deleted"));
    server.run(&["event", "list", "--user", "nobody"]).fails_with("there is no user");
}

#[tokio::test]
async fn events_are_pruned_by_age() {
    let server = Server::start(r#"events.retention = "2d""#).await;
    server.clock.advance(DAY * 2);
    server.sign_in().await;
    server.clock.advance(DAY);
    server.regrant.prune().await.unwrap();
    assert_eq!(server.database.column("kind", "events"), ["sign_in.succeeded"]);
}

#[tokio::test]
async fn a_replay_is_mailed_once_and_only_if_that_is_turned_on() {
    for (setting, recipients) in [("mail.notify_on_replay = true", vec![USER]), ("", vec![])] {
        let server = Server::start(setting).await;
        let _other = server.another_node().await;
        replay(&server).await;
        eventually("the dispatch", || (server.database.count("events WHERE NOT dispatched") == 0).then_some(())).await;
        assert_eq!(server.take_messages().await.iter().map(|mail| mail.to.as_str()).collect::<Vec<_>>(), recipients);
    }
}
