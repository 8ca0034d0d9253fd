use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;

use serde_json::Value as Json;
use tempfile::TempDir;
use toml::{Table, Value};

use super::clock::TestClock;
use super::database::Database;

pub const USER: &str = "user@example.test";
pub const PASSWORD: &str = "Correct-horse-1";
pub const API: &str = "https://api.example.test";

/// Every test has these clients. A confidential one's secret is its id and `-secret`.
const CLIENTS: &str = r#"
[[clients]]
id = "app"
secret = "app-secret"
grant_types = ["password", "refresh_token", "client_credentials"]
scopes = ["a", "b"]
audiences = ["https://api.example.test", "https://files.example.test"]

[[clients]]
id = "other"
secret = "other-secret"
grant_types = ["password", "refresh_token"]
scopes = ["a"]
audiences = ["https://other.example.test"]

[[clients]]
id = "public"
grant_types = ["password", "refresh_token"]
scopes = ["a"]
audiences = ["https://api.example.test"]

[[clients]]
id = "api"
secret = "api-secret"
introspects = ["https://api.example.test"]

[[clients]]
id = "admin"
secret = "admin-secret"
grant_types = ["client_credentials"]
scopes = ["regrant:admin"]
"#;

/// What the nodes of one server share: a folder, a database and a clock.
pub struct Site {
    pub database: Database,
    pub clock: TestClock,
    folder: TempDir,
}

pub struct Output {
    pub success: bool,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.success, "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Json {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn fails_with(self, text: &str) {
        assert!(!self.success, "it succeeded: {}", self.stdout);
        assert!(self.stderr.contains(text), "{text:?} is not in {:?}", self.stderr);
    }
}

/// Tables merge key by key, and clients by their id.
fn merge(base: &mut Table, changes: Table) {
    for (key, change) in changes {
        match (base.get_mut(&key), change) {
            (Some(Value::Table(base)), Value::Table(change)) => merge(base, change),
            (Some(Value::Array(clients)), Value::Array(changes)) if key == "clients" => {
                for change in changes {
                    match clients.iter_mut().find(|client| client.get("id") == change.get("id")) {
                        Some(client) => merge(client.as_table_mut().unwrap(), change.as_table().unwrap().clone()),
                        None => clients.push(change),
                    }
                }
            }
            (_, change) => drop(base.insert(key, change)),
        }
    }
}

impl Site {
    pub fn new() -> Arc<Self> {
        let folder = tempfile::tempdir().unwrap();
        Arc::new(Self { database: Database::new(folder.path()), clock: TestClock::new(), folder })
    }

    /// For what only the embedded database does.
    pub fn on_sqlite() -> Arc<Self> {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::Sqlite(folder.path().join("data/regrant.db"));
        Arc::new(Self { database, clock: TestClock::new(), folder })
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.folder.path().join(relative)
    }

    /// Writes `regrant.toml`: `settings` over the usual clients. `{origin}` in them stands for `origin`, the default issuer.
    pub fn configure(&self, origin: &str, settings: &str) -> String {
        let mut table: Table = CLIENTS.parse().unwrap();
        table.insert("issuer".into(), origin.into());
        if let Some(url) = self.database.url() {
            table.insert("database_url".into(), url.into());
        }
        merge(&mut table, settings.replace("{origin}", origin).parse().unwrap());
        let text = table.to_string();
        std::fs::write(self.path("regrant.toml"), &text).unwrap();
        text
    }

    /// The binary, in the site's folder, without the test runner's `REGRANT_` variables.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_regrant"));
        command.args(arguments).current_dir(self.folder.path()).env_remove("RUST_LOG");
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("REGRANT_")) {
            command.env_remove(name);
        }
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        Self::output(&mut self.command(arguments), "")
    }

    pub fn run_with_input(&self, arguments: &[&str], input: &str) -> Output {
        Self::output(&mut self.command(arguments), input)
    }

    pub fn output(command: &mut Command, input: &str) -> Output {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        // A command that fails early never reads its input.
        child.stdin.take().unwrap().write_all(input.as_bytes()).ok();
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Output { success: output.status.success(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }
}
