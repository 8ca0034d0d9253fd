use serde_json::{Value, json};

use super::{all_pages, each, explain, get, post, refresh_from};
use crate::support::{DAY, MINUTE, SECOND, Server, USER};

const SETTINGS: &str = r#"
trusted_proxies = ["127.0.0.1"]
refresh_tokens.recovery_window = "1h"
"#;

#[tokio::test]
async fn the_timeline_has_every_step_with_its_origin() {
    let server = Server::start(SETTINGS).await;
    let phone = async |token: &str, pause| {
        server.clock.advance(pause);
        refresh_from(&server, token, "198.51.100.1", "phone/1").await
    };
    let r0 = server.sign_in().await.refresh;
    let r1 = phone(&r0, SECOND).await.tokens().refresh;
    phone(&r0, SECOND).await.tokens();
    phone(&r0, SECOND).await.tokens();
    let r2 = phone(&r1, SECOND).await.tokens().refresh;
    server.clock.advance(MINUTE);
    refresh_from(&server, &r1, "203.0.113.9", "thief/1").await.tokens();
    phone(&r2, SECOND).await.refused("invalid_grant");

    let id = explain(&server, &r0).await["family_id"].to_string();
    let family = get(&server, &format!("/admin/families/{id}")).await.expect(200).json;
    assert_eq!((&family["status"], &family["complete"]), (&json!("replay"), &json!(true)));
    let timeline = family["timeline"].as_array().unwrap();
    let steps: Vec<_> =
        timeline.iter().map(|step| (step["what"].as_str().unwrap(), step["address"].as_str())).collect();
    let (home, thief) = (Some("198.51.100.1"), Some("203.0.113.9"));
    assert_eq!(
        steps,
        [
            ("started", Some("127.0.0.1")),
            ("rotated", home),
            ("retried", None),
            ("rotated", home),
            ("recovered", thief),
            ("replayed", home),
            ("ended", home),
        ]
    );

    assert_eq!(server.run(&["family", "show", &id, "--json"]).json(), family);
    let drawn = server.run(&["family", "show", &id]).ok();
    for line in
        ["R0 came back 2 times", "R1 came back, and R3 replaced the unused R2", "Replay: R2", "203.0.113.9, thief/1"]
    {
        assert!(drawn.contains(line), "{line:?} is not in {drawn}");
    }
}

#[tokio::test]
async fn a_timeline_says_when_its_beginning_is_gone() {
    let server = Server::start(r#"refresh_tokens.replay_detection_window = "1d""#).await;
    let r1 = server.refresh(&server.sign_in().await.refresh).await.tokens().refresh;
    server.clock.advance(DAY * 2);
    server.regrant.prune().await.unwrap();
    let family = get(&server, &format!("/admin/families/{}", explain(&server, &r1).await["family_id"])).await.json;
    assert_eq!(family["complete"], false);
    assert_eq!(each(family["timeline"].as_array().unwrap(), "what"), ["started", "rotated"]);
}

#[tokio::test]
async fn families_of_two_nodes_are_listed_newest_first_and_revoked_one_by_one() {
    let server = Server::start("").await;
    let other = server.another_node().await;
    let (mut tokens, mut ids) = (Vec::new(), Vec::new());
    for node in [&server, &other, &server] {
        server.clock.advance(SECOND);
        tokens.insert(0, node.sign_in().await.refresh);
        ids.insert(0, explain(&server, &tokens[0]).await["family_id"].clone());
    }
    post(&server, &format!("/admin/families/{}/revoke", ids[0]), Value::Null).await.expect(204);
    server.run(&["family", "revoke", &ids[2].to_string()]).ok();

    let listed = all_pages(&server, &format!("/admin/users/{}/families?limit=1", server.user_id().await)).await;
    assert_eq!(listed.iter().map(|family| family["id"].clone()).collect::<Vec<_>>(), ids);
    assert_eq!(each(&listed, "status"), ["revoked_by_operator", "active", "revoked_by_operator"]);
    assert_eq!(server.run(&["family", "list", "--user", USER, "--json"]).json(), json!(listed));
    assert_eq!(server.run(&["family", "list", "--user", USER]).ok().lines().count(), 4);
    server.refresh(&tokens[2]).await.refused("invalid_grant");

    let signed_out = post(&server, &format!("/admin/users/{}/sign-out", server.user_id().await), Value::Null).await;
    assert_eq!(signed_out.json, json!({ "ended": 1 }));
    server.run(&["family", "show", "999999999"]).fails_with("there is no family");
    server.run(&["family", "revoke", "999999999"]).fails_with("there is no family");
    get(&server, "/admin/families/999999999").await.expect(404);
    get(&server, "/admin/families/x").await.expect(400);
}
