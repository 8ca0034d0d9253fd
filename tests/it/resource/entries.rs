//! Entry validation in a program that has the database and nothing else.

use regrant::resource::Validator;
use regrant::{Config, ErrorKind};

use super::harness::*;
use crate::support::*;

async fn refusal(config: Config) -> String {
    let error = Validator::entries(config, API).build().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Setup, "{error}");
    error.to_string()
}

#[tokio::test]
async fn it_needs_neither_the_master_key_nor_the_clients_nor_a_running_server() {
    let server = Server::start("data_dir = 'dä ta?#%41'").await;
    let (token, site, issuer) = (server.sign_in().await.access, server.site.clone(), server.issuer.clone());
    drop(server);
    let master_key = site.path("dä ta?#%41/master.key");
    std::fs::remove_file(&master_key).unwrap();
    let database = site.database.url().map(|url| format!("database_url = '{url}'")).unwrap_or_default();
    let validator = |issuer: &str| {
        let settings = format!("issuer = '{issuer}'\ndata_dir = 'dä ta?#%41'\n{database}");
        Validator::entries(Config::from_toml(&settings, site.path("")).unwrap(), API).build()
    };
    bearer(&validator(&issuer).await.unwrap(), &token).await.expect(200);
    assert_invalid(bearer(&validator("https://other.example.test").await.unwrap(), &token).await);
    assert!(!master_key.exists());
}

#[tokio::test]
async fn it_never_creates_a_database() {
    let site = Site::new();
    site.configure("https://id.example.test", "");
    std::fs::create_dir(site.path("data")).unwrap();
    assert!(refusal(config_of(&site)).await.contains("start the server first"));
    assert_eq!(std::fs::read_dir(site.path("data")).unwrap().count(), 0);
    if site.database.url().is_some() {
        assert_eq!(site.database.count("pg_tables WHERE schemaname = current_schema()"), 0);
    }
}

#[tokio::test]
async fn it_refuses_an_older_or_newer_schema_and_migrates_nothing() {
    const MIGRATIONS: &str = "__diesel_schema_migrations";
    let server = Server::start("").await;
    server.database.execute(&format!("INSERT INTO {MIGRATIONS} (version) VALUES ('99990101000000')"));
    assert!(refusal(config_of(&server)).await.contains("upgrade this program"));
    server
        .database
        .execute(&format!("DELETE FROM {MIGRATIONS} WHERE version > (SELECT min(version) FROM {MIGRATIONS})"));
    assert!(refusal(config_of(&server)).await.contains("upgrade the server"));
    assert_eq!(server.database.count(MIGRATIONS), 1);
}

#[tokio::test]
async fn it_refuses_a_server_that_stores_no_tokens() {
    let server = Server::start("token_storage = false").await;
    assert!(refusal(config_of(&server)).await.contains("token_storage = false"));
}

#[tokio::test]
async fn a_changed_stamp_a_disabled_user_and_a_removed_client_hold_at_once() {
    let server = Server::start("clients = [{ id = 'brief', secret = 'brief-secret', grant_types = ['client_credentials'], audiences = ['https://api.example.test'] }]").await;
    let validator = Mode::Entries.validator(&server).await;
    for change in ["security_stamp = 'another'", "active = false"] {
        let token = server.sign_in().await.access;
        bearer(&validator, &token).await.expect(200);
        server.database.execute(&format!("UPDATE users SET {change}"));
        assert_invalid(bearer(&validator, &token).await);
    }
    let token = server.client_token("brief").await;
    bearer(&validator, &token).await.expect(200);
    server.configure(&server.origin, "");
    assert_invalid(bearer(&Mode::Entries.validator(&server).await, &token).await);
}
