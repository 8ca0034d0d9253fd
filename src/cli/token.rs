//! `regrant token`.

use std::io::Read;

use clap::Subcommand;

use super::Source;
use super::output::{printable, say, say_json, say_known_fields, when};
use crate::crypto::Secret;
use crate::error::Error;
use crate::operations::{self, Explanation};

const MAX_INPUT_BYTES: u64 = 64 * 1024;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Say what a token is, whose, and whether it works; this changes nothing
    Explain {
        /// The token, or - to read it from standard input and keep it out of the shell's history
        #[arg(allow_hyphen_values = true)]
        token: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub(super) async fn run(Command::Explain { token, json }: Command, source: &Source) -> Result<(), Error> {
    let token = if token == "-" { read_token()? } else { Secret::new(token) };
    let explanation = operations::explain(&source.open_existing().await?.0, &token).await?;
    if json { say_json(&explanation) } else { show(explanation) }
}

/// A byte-order mark and the last line ending are the shell's, not the token's.
fn read_token() -> Result<Secret, Error> {
    let mut bytes = zeroize::Zeroizing::new(Vec::new());
    let read = std::io::stdin().take(MAX_INPUT_BYTES).read_to_end(&mut bytes);
    read.map_err(|error| Error::refused(format!("cannot read the token from standard input: {error}")))?;
    Ok(Secret::new(encoding_rs::UTF_8.decode(&bytes).0.trim_end_matches(['\r', '\n'])))
}

fn show(explanation: Explanation) -> Result<(), Error> {
    say(format!("{}\n", printable(&explanation.summary)))?;
    say_known_fields([
        ("kind", Some(explanation.kind.to_owned())),
        ("works", Some(if explanation.works { "yes" } else { "no" }.to_owned())),
        ("reason", explanation.reason.map(str::to_owned)),
        ("since", explanation.since.map(when)),
        ("user", explanation.username),
        ("user id", explanation.user_id),
        ("tenant", explanation.tenant),
        ("client", explanation.client_id),
        ("scope", explanation.scope),
        ("provider", explanation.provider),
        ("purpose", explanation.purpose),
        ("issued", explanation.issued_at.map(when)),
        ("expires", explanation.expires_at.map(when)),
        ("family", explanation.family_id.map(|id| format!("{id} (its timeline: regrant family show {id})"))),
    ])
}
