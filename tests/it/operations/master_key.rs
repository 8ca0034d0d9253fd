use std::fs;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::{Output, Server, Site};

const FILE: &str = "data/master.key";
const STAGED: &str = "data/master.key.new";
const ROTATE: &[&str] = &["keys", "rotate-master"];
const OPEN: &[&str] = &["keys", "list"];

fn read(site: &Site, file: &str) -> String {
    fs::read_to_string(site.path(file)).unwrap()
}

fn with_keys(site: &Site, arguments: &[&str], master: &str, previous: Option<&str>) -> Output {
    let mut command = site.command(arguments);
    command.env("REGRANT_MASTER_KEY", master).envs(previous.map(|key| ("REGRANT_PREVIOUS_MASTER_KEY", key)));
    Site::output(&mut command, "")
}

#[tokio::test]
async fn a_new_master_key_signs_nobody_out_and_the_old_one_is_kept_but_opens_nothing() {
    // Self-contained tokens are the ones that depend on the data key.
    let server = Server::start("token_storage = false").await;
    let (tokens, old) = (server.sign_in().await, read(&server, FILE));
    let said = server.run(ROTATE).ok();
    let retired = said.split([' ', ';']).find(|word| word.contains("retired-")).unwrap();
    assert_eq!(read(&server, retired), old);
    with_keys(&server, OPEN, &old, None).fails_with("is not this database's");
    #[cfg(unix)]
    for file in [FILE, retired] {
        assert_eq!(std::os::unix::fs::MetadataExt::mode(&fs::metadata(server.path(file)).unwrap()) & 0o777, 0o600);
    }

    for node in [&server, &server.another_node().await] {
        assert!(node.is_active(&tokens.access).await);
        node.refresh(&tokens.refresh).await.tokens();
    }
    assert_eq!(server.database.events("master_key.rotated"), 1);
}

#[tokio::test]
async fn after_an_interruption_at_either_step_a_node_starts_and_the_command_finishes() {
    for database_was_switched in [false, true] {
        let server = Server::start("").await;
        let (tokens, old) = (server.sign_in().await, read(&server, FILE));
        if database_was_switched {
            server.run(ROTATE).ok();
            fs::rename(server.path(FILE), server.path(STAGED)).unwrap();
            fs::write(server.path(FILE), &old).unwrap();
        } else {
            fs::write(server.path(STAGED), BASE64_STANDARD.encode([9; 32])).unwrap();
        }
        let new = read(&server, STAGED);
        let server = server.restart("").await;
        server.refresh(&tokens.refresh).await.tokens();

        server.run(ROTATE).ok();
        assert!(read(&server, FILE) == new && !server.path(STAGED).exists());
        with_keys(&server, OPEN, &new, None).ok();
        assert_eq!(server.database.events("master_key.rotated"), 1);
    }
}

#[tokio::test]
async fn with_variables_nodes_start_before_and_after_the_changeover() {
    let server = Server::start("").await;
    let (old, new) = (read(&server, FILE), BASE64_STANDARD.encode([9; 32]));
    with_keys(&server, ROTATE, &old, None).fails_with("REGRANT_PREVIOUS_MASTER_KEY");
    with_keys(&server, OPEN, &new, Some(&old)).ok();
    with_keys(&server, OPEN, &new, None).fails_with("is not this database's");
    for _ in 0..2 {
        with_keys(&server, ROTATE, &new, Some(&old)).ok();
    }
    with_keys(&server, OPEN, &new, None).ok();
    with_keys(&server, OPEN, &old, None).fails_with("is not this database's");
    assert_eq!((server.database.events("master_key.rotated"), read(&server, FILE)), (1, old));
}

#[tokio::test]
async fn a_second_rotation_at_the_same_time_is_refused() {
    let server = Server::start("").await;
    let lock = fs::File::create(server.path("data/master.key.lock")).unwrap();
    lock.lock().unwrap();
    server.run(ROTATE).fails_with("is running");
    assert!(!server.path(STAGED).exists());
}
