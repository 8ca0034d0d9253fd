//! What an import makes of its rows.

use serde_json::json;

use super::{ASP_NET_USERS, OLD_PASSWORD, V2_HASH, import, site};
use crate::support::*;

const ABP_USERS: &str = include_str!("samples/AbpUsers.jsonl");
const ABP_TENANT: &str = "7d1e0a52-66b0-4f0c-a1b7-5c3d9e8f2a10";
/// RFC 6238's key, in base32.
const AUTHENTICATOR_KEY: &str = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ";

async fn sign_in(server: &Server, name: &str, more: &[(&str, &str)]) -> Answer {
    server.password_grant("app", name, OLD_PASSWORD, more).await
}

async fn refusal(server: &Server, name: &str) -> String {
    sign_in(server, name, &[]).await.refused("invalid_grant").field("error_description")
}

fn many_users(count: usize) -> String {
    let rows: String = (0..count).map(|n| format!("{n},u{n}@example.test,{V2_HASH},0\n")).collect();
    format!("Id,Email,PasswordHash,TwoFactorEnabled\n{rows}")
}

#[tokio::test]
async fn every_kind_of_old_hash_signs_in_under_the_old_id_and_is_upgraded() {
    let server = Server::start("").await;
    let bcrypt = bcrypt::hash(OLD_PASSWORD, 4).unwrap();
    let id = |n| format!("0b9f6c1e-5a41-4c0e-9d57-3f2a8e7b1c0{n}");
    let file = format!("{ASP_NET_USERS}{},bcrypt,,,,0,{bcrypt},,,,0,0,,1,0\n", id(5));
    assert!(import(&server, file, &[]).ok().contains("Users imported: 5."));

    for (n, name) in [(1, "v2@example.test"), (2, "CAFÉ"), (3, "sha512@example.test"), (5, "bcrypt")] {
        let is_upgraded = || {
            server.database.count(&format!("users WHERE id = '{}' AND password_hash LIKE '$argon2id$%'", id(n))) == 1
        };
        server.password_grant("app", name, "my passwor", &[]).await.refused("invalid_grant");
        assert!(!is_upgraded());
        let first = sign_in(&server, name, &[]).await.tokens();
        assert_eq!(claims_of(&first.access)["sub"], id(n));
        assert!(is_upgraded());
        sign_in(&server, name, &[]).await.tokens();
        server.refresh(&first.refresh).await.tokens();
    }
    assert_eq!(server.database.events("users.imported"), 1);
}

#[tokio::test]
async fn confirmation_phone_and_stamp_are_kept_and_a_null_stamp_is_replaced() {
    let server = Server::start("identity.require_confirmed_email = true").await;
    import(&server, ASP_NET_USERS, &[]).ok();
    sign_in(&server, "v2@example.test", &[]).await.tokens();
    assert_eq!(sign_in(&server, "café", &[]).await.field("error_description"), "RequiresConfirmUser");
    assert_eq!(server.database.count("users WHERE phone_number = '+15550100123' AND phone_number_confirmed"), 1);
    let stamps = server.database.column("security_stamp", "users WHERE id LIKE '0b9f6c1e-%' ORDER BY id");
    assert_eq!(stamps[0], "K7RPZ4W2QH5XN3TB6MJC2VDL4YFA7GSE");
    assert!(stamps[1].len() >= 26);
}

#[tokio::test]
async fn a_lockout_runs_to_its_end_and_a_ban_until_an_operator_lifts_it() {
    let server = Server::start("").await;
    let end = (regrant::Clock::now(&server.clock) + HOUR).to_rfc3339();
    let file = ASP_NET_USERS.replace("2020-03-14 09:30:00.0000000 +00:00", &end);
    assert!(import(&server, file, &[]).stderr.contains("locked out for over a year: 1, the first in row 5"));
    server.clock.advance(HOUR - SECOND);
    assert!(refusal(&server, "café").await.contains("locked out"));
    server.clock.advance(SECOND);
    sign_in(&server, "café", &[]).await.tokens();

    assert!(refusal(&server, "banned@example.test").await.contains("locked out"));
    assert_eq!(server.run(&["user", "show", "banned@example.test", "--json"]).json()["active"], false);
    server.run(&["user", "enable", "banned@example.test"]).ok();
    sign_in(&server, "banned@example.test", &[]).await.tokens();
}

#[tokio::test]
async fn abp_users_keep_their_tenant_names_and_flags_and_the_deleted_stay_out() {
    let server = Server::start("tenants = [{ id = 'acme' }]").await;
    import(&server, ABP_USERS, &[]).fails_with("row 2, column TenantId: the tenant \"7D1E0A52");
    let report = import(&server, ABP_USERS, &["--map-tenant", &format!("{ABP_TENANT}=acme"), "--json"]).json();
    assert_eq!(report, json!({"dry_run": false, "imported": 3, "already_there": 0, "deleted": 1, "notes": []}));

    let claims = claims_of(&sign_in(&server, "admin", &[]).await.tokens().access);
    assert_eq!(claims["sub"], "3a0c5e7f-1b2d-4e6a-8c9f-0d1e2f3a4b01");
    assert_eq!(claims["roles"], json!(["admin", "editor"]));
    let user = server.run(&["user", "show", "admin", "--json"]).json();
    assert_eq!(user["claims"], json!({"given_name": "Zoë", "family_name": "Null"}));
    assert_eq!(
        server.database.column("created_at", "users WHERE username = 'admin' AND tenant = ''"),
        ["1621152000123"]
    );
    let in_tenant = sign_in(&server, "admin", &[("tenant", "acme")]).await;
    assert_eq!(in_tenant.field("error_description"), "ShouldChangePasswordOnNextLogin");
    assert!(refusal(&server, "inactive").await.contains("disabled"));
}

#[test]
fn a_tenant_may_be_configured_under_its_old_id_or_named_for_the_whole_file() {
    let site = site(&format!("tenants = [{{ id = '{ABP_TENANT}' }}, {{ id = 'acme' }}]"));
    import(&site, ABP_USERS, &[]).ok();
    assert_eq!(site.database.count(&format!("users WHERE tenant = '{ABP_TENANT}'")), 1);
    import(&site, ASP_NET_USERS, &["--tenant", "acme"]).ok();
    assert_eq!(site.database.count("users WHERE tenant = 'acme'"), 4);
    import(&site, ASP_NET_USERS, &[]).fails_with("row 2, column Id: a user of another tenant has this id");
}

#[test]
fn the_case_of_a_guid_in_asp_net_users_is_not_guessed() {
    let (upper, lower) = ("3A0C5E7F-1B2D-4E6A-8C9F-0D1E2F3A4B01", "3a0c5e7f-1b2d-4e6a-8c9f-0d1e2f3a4b01");
    let file = format!("Id,Email\n{upper},a@example.test\n");
    for (choice, id) in [("keep", upper), ("lower", lower)] {
        let site = site("");
        import(&site, &file, &[]).fails_with("--guid-case");
        import(&site, &file, &["--guid-case", choice]).ok();
        assert_eq!(site.database.column("id", "users"), [id]);
    }
}

#[tokio::test]
async fn an_authenticator_and_recovery_codes_go_on_working() {
    let server = Server::start("").await;
    let id = "3a0c5e7f-1b2d-4e6a-8c9f-0d1e2f3a4b01";
    let users = format!("Id,Email,PasswordHash,TwoFactorEnabled\n{id},totp@example.test,{V2_HASH},True\n");
    import(&server, &users, &[]).fails_with("row 2, column TwoFactorEnabled: the user has a second factor. Give the");

    // Semicolons without quotes, as SQL Server Management Studio saves them in many countries.
    let id = id.to_uppercase();
    let tokens = format!(
        "UserId;LoginProvider;Name;Value\n{id};Google;access_token;ya29\n\
         {id};[AspNetUserStore];AuthenticatorKey;{AUTHENTICATOR_KEY}\n{id};[AspNetUserStore];RecoveryCodes;BCDFG-23456;0a1b2c3d\n"
    );
    std::fs::write(server.path("tokens.csv"), tokens).unwrap();
    import(&server, &users, &["--tokens", "tokens.csv"]).ok();

    let name = "totp@example.test";
    assert_eq!(sign_in(&server, name, &[]).await.field("error_description"), "RequiresTwoFactor");
    let authenticator = totp_rs::Builder::new().with_secret(b"12345678901234567890".to_vec()).build_noncompliant();
    let code = authenticator.generate(server.clock.seconds().unsigned_abs()).to_string();
    sign_in(&server, name, &[("TwoFactorProvider", "Authenticator"), ("TwoFactorCode", &code)]).await.tokens();
    for code in ["BCDFG-23456", "0a1b2c3d"] {
        sign_in(&server, name, &[("RecoveryCode", code)]).await.tokens();
        sign_in(&server, name, &[("RecoveryCode", code)]).await.refused("invalid_grant");
    }
    // A second run brings back no code that has been used.
    import(&server, &users, &["--tokens", "tokens.csv"]).ok();
    assert_eq!(server.database.count("recovery_codes"), 0);
}

#[test]
fn a_second_factor_is_never_switched_off_or_lost_without_a_word() {
    let site = site("");
    let users = "Id,Email,EmailConfirmed,TwoFactorEnabled\n1,a@example.test,1,1\n2,b@example.test,0,1\n";
    let with_tokens = |rows: &str, users: &str, more: &[&str]| {
        std::fs::write(site.path("tokens.csv"), format!("UserId,Name,Value\n{rows}")).unwrap();
        import(&site, users, &[&["--tokens", "tokens.csv"], more].concat())
    };
    let key = format!("1,AuthenticatorKey,{AUTHENTICATOR_KEY}\n");
    with_tokens("", users, &[]).fails_with("row 3, column TwoFactorEnabled: the user has a second factor, but no");
    with_tokens(&key.repeat(2), users, &[]).fails_with("tokens.csv, row 3, column Name: row 2 has");
    with_tokens(&key, "Id,Email\n1,a@example.test\n", &[]).fails_with("does not say whether it is in use");
    let encrypted = with_tokens("1,AuthenticatorKey,CfDJ8secret01==\n", users, &[]);
    assert!(!encrypted.stderr.contains("CfDJ8"));
    encrypted.fails_with("tokens.csv, row 2, column Value");

    let notes = with_tokens("", users, &["--allow-missing-authenticators"]).stderr;
    assert!(notes.contains("a code by mail or SMS: 1, the first in row 2"), "{notes}");
    assert!(notes.contains("no key, address or number for it: 1, the first in row 3"), "{notes}");
    assert_eq!(site.database.count("users WHERE two_factor_enabled"), 2);
    assert!(import(&site, "Id,Email\n3,c@example.test\n", &[]).stderr.contains("and so no second factor: 1"));
}

#[test]
fn one_wrong_row_after_many_right_ones_is_named_and_nobody_is_imported() {
    let site = site("");
    let taken = site.run_with_input(&["user", "add", "taken@example.test", "--password-stdin"], PASSWORD).ok();
    for (row, message) in [
        ("x,x@example.test,,maybe", "row 602, column TwoFactorEnabled: \"maybe\" is neither true nor false"),
        ("x,no address,,0", "row 602, column Email: \"no address\" is not"),
        (",x@example.test,,0", "row 602, column Id: it is empty"),
        ("1.23E+11,x@example.test,,0", "row 602, column Id: \"1.23E+11\" was changed by a spreadsheet"),
        ("x,x@example.test,Hunter-22,0", "row 602, column PasswordHash: this is no"),
        ("0,x@example.test,,0", "row 602, column Id: row 2 has this id too"),
        ("x,U1@Example.test,,0", "row 602, column Email: row 3 has \"u1@example.test\" too"),
        (
            "x,TAKEN@example.test,,0",
            &format!("row 602, column Email: \"taken@example.test\" belongs to the user {}", taken.trim()),
        ),
        ("x,x@example.test", "row 602: it has 2 cells instead of 4"),
    ] {
        let output = import(&site, many_users(600) + row, &[]);
        assert!(!output.stderr.contains("Hunter-22"));
        output.fails_with(message);
    }
    let crossed = "Id,UserName,Email\n1,a,a@example.test\n2,a@example.test,b@example.test\n";
    import(&site, crossed, &[]).fails_with("row 3, column UserName: row 2 has");
    assert_eq!(site.database.count("users"), 1);
}

#[test]
fn a_dry_run_writes_nothing_and_a_second_run_adds_only_who_is_missing() {
    let site = site("");
    assert!(import(&site, many_users(3), &["--dry-run"]).ok().contains("Users to import: 3."));
    assert_eq!((site.database.count("users"), site.database.events("users.imported")), (0, 0));

    import(&site, many_users(2), &[]).ok();
    site.run_with_input(&["user", "set-password", "u0@example.test", "--password-stdin"], PASSWORD).ok();
    let again = import(&site, many_users(3).replace("u1@", "other@"), &[]);
    assert!(again.stderr.contains("under another name: 1, the first in row 3"));
    assert!(again.ok().contains("Users imported: 1. Already there: 2."));
    assert_eq!(site.database.column("id", &format!("users WHERE password_hash = '{V2_HASH}' ORDER BY id")), ["1", "2"]);
    assert_eq!(site.database.column("email", "users WHERE id = '1'"), ["u1@example.test"]);
}

#[tokio::test]
async fn a_live_server_goes_on_refreshing_during_an_import() {
    let server = Server::start("").await;
    let mut token = server.sign_in().await.refresh;
    let site = server.site.clone();
    let importing = std::thread::spawn(move || import(&site, many_users(3000), &[]).ok());
    let mut refreshes_during_the_writing = 0;
    while !importing.is_finished() {
        token = server.refresh(&token).await.tokens().refresh;
        refreshes_during_the_writing += usize::from((2..3001).contains(&server.database.count("users")));
    }
    assert!(importing.join().unwrap().contains("Users imported: 3000."));
    assert!(refreshes_during_the_writing > 0);
    sign_in(&server, "u2999@example.test", &[]).await.tokens();
}
