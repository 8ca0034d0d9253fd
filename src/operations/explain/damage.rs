//! What happens to a token between the server and whoever pastes it.

use percent_encoding::percent_decode_str;

use crate::crypto::Secret;

const QUOTES: &[char] = &['"', '\'', '`', '\\', '<', '>', '\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}'];

pub(super) struct Damage {
    pub(super) name: &'static str,
    pub(super) description: &'static str,
    undo: fn(&str) -> String,
}

fn is_invisible(c: char) -> bool {
    c.is_whitespace() || c.is_control() || matches!(c, '\u{feff}' | '\u{200b}'..='\u{200d}' | '\u{ad}')
}

fn without_scheme(text: &str) -> String {
    let after =
        |prefix: &str| text.get(..prefix.len()).filter(|start| start.eq_ignore_ascii_case(prefix)).map(str::len);
    let length = ["authorization:", "bearer ", "dpop "].into_iter().find_map(after);
    length.map_or(text, |length| text[length..].trim_start()).to_owned()
}

/// The first that applies is undone, again and again. Inner spaces go last, because a scheme ends with one.
static KINDS: [Damage; 6] = [
    Damage { name: "white_space", description: "white space", undo: |text| text.trim_matches(is_invisible).to_owned() },
    Damage { name: "quotes", description: "quotes or brackets", undo: |text| text.trim_matches(QUOTES).to_owned() },
    Damage {
        name: "punctuation",
        description: "punctuation at its end",
        undo: |text| text.trim_end_matches([',', ';', '.', '=', ')', '\u{2026}']).to_owned(),
    },
    Damage { name: "scheme_prefix", description: "a prefix such as \"Bearer\"", undo: without_scheme },
    Damage {
        name: "percent_encoding",
        description: "percent-encoding",
        undo: |text| percent_decode_str(text).decode_utf8().map_or_else(|_| text.to_owned(), Into::into),
    },
    Damage { name: "white_space", description: "white space", undo: |text| text.replace(is_invisible, "") },
];

/// Far more layers than any accident makes.
const MAX_LAYERS: usize = 32;

/// The token as it was issued, as far as that can be told, and what had been done to it.
pub(super) fn undo(text: &str) -> (Secret, Vec<&'static Damage>) {
    let (mut token, mut found) = (Secret::new(text), Vec::<&Damage>::new());
    for _ in 0..MAX_LAYERS {
        let mut attempts = KINDS.iter().map(|damage| (damage, Secret::new((damage.undo)(token.expose()))));
        let Some((damage, undone)) = attempts.find(|(_, undone)| undone.expose() != token.expose()) else {
            break;
        };
        token = undone;
        if found.iter().all(|known| known.name != damage.name) {
            found.push(damage);
        }
    }
    // A mailed link is no damage.
    let in_link = token.expose().rsplit_once("/l/").map(|(_, token)| Secret::new(token));
    (in_link.unwrap_or(token), found)
}
