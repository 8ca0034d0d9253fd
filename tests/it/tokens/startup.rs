//! Opening a database: the master key, migrations, and several nodes at once.

use regrant::{Config, Regrant};

use crate::support::*;

const ISSUER: &str = "http://127.0.0.1:1";

#[tokio::test]
async fn nodes_that_start_together_on_an_empty_database_share_one_set_of_keys() {
    let site = Site::new();
    let nodes = at_once(4, |_| Server::on(site.clone(), Some(ISSUER.to_owned()), "", |builder| builder)).await;
    let keys = at_once(4, async |index| nodes[index].get("/.well-known/jwks.json").await.text).await;
    assert!(keys.iter().all(|set| *set == keys[0]));
    assert_eq!((site.database.count("signing_keys"), site.database.count("data_keys")), (2, 1));
}

#[test]
fn a_missing_or_different_master_key_stops_the_start_and_none_is_made() {
    let site = Site::new();
    site.configure(ISSUER, "");
    site.run(&["prune"]).ok();
    let file = site.path("data/master.key");
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::PermissionsExt::mode(&file.metadata().unwrap().permissions()) & 0o777, 0o600);
    let right = std::fs::read_to_string(&file).unwrap();
    let wrong = format!("{}=", "A".repeat(43));
    let with = |variables: &[(&str, &str)]| Site::output(site.command(&["prune"]).envs(variables.iter().copied()), "");

    std::fs::remove_file(&file).unwrap();
    with(&[]).fails_with("the master key is missing");
    assert!(!file.exists());
    with(&[("REGRANT_MASTER_KEY", &right)]).ok();
    with(&[("REGRANT_MASTER_KEY", &wrong)]).fails_with("is not this database's");
    with(&[("REGRANT_MASTER_KEY", "short")]).fails_with("32 bytes in base64");
    with(&[("REGRANT_MASTER_KEY", &wrong), ("REGRANT_PREVIOUS_MASTER_KEY", &right)]).ok();
    std::fs::write(&file, &wrong).unwrap();
    with(&[]).fails_with("master.key is not this database's");
}

#[tokio::test]
async fn a_database_newer_than_the_binary_is_refused() {
    let site = Site::new();
    let settings = site.configure(ISSUER, "");
    let open = async || Regrant::builder(Config::from_toml(&settings, site.path("")).unwrap()).open().await.map(drop);
    open().await.unwrap();
    site.database.execute("INSERT INTO __diesel_schema_migrations (version) VALUES ('99990101000000')");
    let error = open().await.unwrap_err();
    assert!(error.to_string().contains("newer Regrant"), "{error}");
}

#[test]
fn an_unreachable_database_is_named_without_its_password() {
    let site = Site::new();
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    for password in ["hunter2", "hunter2%zz"] {
        site.configure(ISSUER, &format!("database_url = 'postgres://regrant:{password}@{closed}/regrant'"));
        let output = site.run(&["prune"]);
        assert!(!output.stderr.contains("hunter2"), "{}", output.stderr);
        output.fails_with("check `database_url`");
    }
}
