//! The binary's commands, beside a running server.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::Stdio;

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_user_added_by_command_signs_in_at_once_and_is_listed() {
    let server = Server::start("tenants = [{ id = 'acme' }]").await;
    let add = |more: &[&str], input| {
        server.run_with_input(&[&["user", "add", "Ada@example.test", "--password-stdin"], more].concat(), input)
    };
    let id =
        add(&["--confirmed", "--role", "b", "--role", "a", "--claim", "plan=gold"], "\u{feff}With space-1\r\n").ok();
    let claims =
        claims_of(&server.password_grant("app", "ada@example.test", "With space-1", &[]).await.tokens().access);
    assert_eq!(
        (&claims["sub"], &claims["roles"], &claims["plan"]),
        (&json!(id.trim()), &json!(["a", "b"]), &json!("gold"))
    );

    add(&[], PASSWORD).fails_with("has that address");
    add(&["--tenant", "nowhere"], PASSWORD).fails_with("[[tenants]]");
    add(&["--tenant", "acme"], "").fails_with("no password");
    add(&["--tenant", "acme"], "weak").fails_with("at least 6 characters");
    add(&["--tenant", "acme", "--claim", "sub=root"], PASSWORD).fails_with("set by the server");
    server
        .run_with_input(&["user", "add", "no address", "--password-stdin"], PASSWORD)
        .fails_with("not an e-mail address");
    let in_tenant = add(&["--tenant", "acme"], PASSWORD).ok();

    let shown = server.run(&["user", "show", "ada@example.test", "--tenant", "acme", "--json"]).json();
    assert_eq!((&shown["id"], &shown["email_confirmed"]), (&json!(in_tenant.trim()), &json!(false)));
    assert!(server.run(&["user", "show", id.trim()]).ok().contains("Ada@example.test"));
    let listed = server.run(&["user", "list", "--json"]).json();
    assert_eq!(listed.as_array().unwrap().len(), 3);
    assert!(!listed.to_string().contains("argon2"));
    assert_eq!(server.run(&["user", "list", "--tenant", "acme"]).ok().lines().count(), 2);
    server.run(&["user", "show", "nobody@example.test"]).fails_with("there is no user");
}

#[tokio::test]
async fn each_command_that_ends_sign_ins_does_so_at_once_and_for_good() {
    let server = Server::start("").await;
    for command in [&["sign-out"][..], &["disable"], &["set-password", "--password-stdin"], &["delete"]] {
        let first = server.sign_in().await;
        let second = server.refresh(&first.refresh).await.tokens();
        server.run_with_input(&[&["user"], command, &[USER]].concat(), PASSWORD).ok();
        if command == ["disable"] {
            server.password_grant("app", USER, PASSWORD, &[]).await.refused("invalid_grant");
            server.run(&["user", "enable", USER]).ok();
        }
        for tokens in [first, second] {
            server.refresh(&tokens.refresh).await.refused("invalid_grant");
            assert!(!server.is_active(&tokens.access).await);
        }
    }
    server.password_grant("app", USER, PASSWORD, &[]).await.refused("invalid_grant");
}

#[tokio::test]
async fn set_password_replaces_the_password_and_enable_lifts_a_lockout() {
    let server = Server::start("").await;
    server.run_with_input(&["user", "set-password", USER, "--password-stdin"], "Another-one-2\n").ok();
    for _ in 0..5 {
        server.password_grant("app", USER, PASSWORD, &[]).await.refused("invalid_grant");
    }
    assert!(server.run(&["user", "list"]).ok().contains("locked out"));
    server.run(&["user", "enable", USER]).ok();
    server.password_grant("app", USER, "Another-one-2", &[]).await.expect(200);
}

#[test]
fn init_writes_a_valid_file_with_a_fresh_secret_and_overwrites_nothing() {
    let site = Site::new();
    let written = ["regrant.toml", "second.toml"].map(|file| {
        site.run(&["init", "--config", file]).ok();
        let checked = site.run(&["config", "check", "--config", file]);
        assert_eq!((checked.success, checked.stderr.as_str()), (true, ""));
        std::fs::read_to_string(site.path(file)).unwrap()
    });
    assert_ne!(written[0], written[1]);
    site.run(&["init"]).fails_with("exists");
    assert_eq!(std::fs::read_to_string(site.path("regrant.toml")).unwrap(), written[0]);
}

#[test]
fn the_example_files_secret_draws_a_warning() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/config/regrant.example.toml");
    assert!(Site::new().run(&["config", "check", "--config", example]).stderr.contains("the example's secret"));
}

#[cfg(unix)]
#[test]
fn serve_logs_why_a_refresh_was_refused_and_finishes_a_request_after_sigterm() {
    let site = Site::new();
    site.configure("http://127.0.0.1:1", "listen = '127.0.0.1:0'");
    let mut child = site.command(&["serve"]).stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    let listening = log.find(|line| line.contains("listening on ")).unwrap();
    let address = listening.split("listening on ").nth(1).unwrap().split(' ').next().unwrap();

    let body = "grant_type=refresh_token&client_id=public&refresh_token=not-one-of-ours";
    let mut socket = std::net::TcpStream::connect(address).unwrap();
    let head = "POST /connect/token HTTP/1.1\r\nHost: test\r\nContent-Type: application/x-www-form-urlencoded\r\nExpect: 100-continue";
    write!(socket, "{head}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len()).unwrap();
    socket.read_exact(&mut [0; b"HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap();
    assert!(
        std::process::Command::new("sh")
            .args(["-c", &format!("kill -TERM {}", child.id())])
            .status()
            .unwrap()
            .success()
    );
    log.find(|line| line.contains("stopping")).unwrap();
    socket.write_all(body.as_bytes()).unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();

    assert!(answer.starts_with("HTTP/1.1 400") && answer.contains("invalid_grant"), "{answer}");
    assert!(child.wait().unwrap().success());
    let rest = log.collect::<Vec<_>>().join("\n");
    assert!(
        rest.contains("refresh refused: cause=unknown client=\"public\"") && !rest.contains("not-one-of-ours"),
        "{rest}"
    );
}
