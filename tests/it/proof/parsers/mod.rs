//! Properties of what the server parses itself: right input is understood, and no input gives a panic or a 5xx.

mod accounts;
mod connect;
mod import;
mod redirects;

use actix_web::http::header::HeaderValue;
use actix_web::rt::{System, SystemRunner};
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};

use super::node::Node;
use super::runner::number_from_env;

fn cases(default: usize) -> usize {
    number_from_env("REGRANT_TEST_CASES", default)
}

fn open(settings: &str) -> (SystemRunner, Node) {
    let system = System::new();
    let node = system.block_on(Node::open(settings));
    (system, node)
}

/// Text that parsers trip over.
fn text() -> impl Strategy<Value = String> + Clone {
    let awkward = [
        "\0",
        " ",
        "%",
        "%00",
        "%zz",
        "+",
        "&",
        "=",
        ":",
        ".",
        "/",
        "\\",
        "\"",
        "'",
        "<",
        "@",
        "\r\n",
        "\u{7f}",
        "é",
        "İ",
        "ﷺ",
        "\u{202e}",
        "\u{feff}",
        "😀",
        "a",
        "0",
        "-1",
        "99999999999999999999",
    ];
    prop_oneof![
        8 => prop::collection::vec(select(awkward.to_vec()), 0..6).prop_map(|parts| parts.concat()),
        2 => prop::collection::vec(any::<char>(), 0..20).prop_map(String::from_iter),
        1 => (select(awkward.to_vec()), 200..3000_usize).prop_map(|(part, count)| part.repeat(count)),
    ]
}

/// One of `usual`, as it is or with something awkward before or after it.
fn near(usual: &[&str]) -> impl Strategy<Value = String> + Clone + use<> {
    let usual = select(usual.iter().map(|text| (*text).to_owned()).collect::<Vec<_>>());
    (usual, text(), 0..8).prop_map(|(usual, noise, place)| match place {
        0 => noise,
        1 => noise + &usual,
        2 => usual + &noise,
        _ => usual,
    })
}

fn json_value() -> impl Strategy<Value = Value> + Clone {
    let numbers = select(vec![json!(0), json!(-1), json!(1e300), json!(i64::MIN), json!(i64::MAX), json!(u64::MAX)]);
    prop_oneof![
        4 => text().prop_map(Value::from),
        2 => numbers,
        1 => select(vec![json!(null), json!(true), json!([]), json!({})]),
        1 => text().prop_map(|text| json!([text.clone(), { text: null }])),
    ]
}

/// Without the bytes that HTTP itself refuses in a header.
fn header(bytes: impl AsRef<[u8]>) -> HeaderValue {
    let allowed: Vec<u8> = bytes.as_ref().iter().copied().filter(|byte| !byte.is_ascii_control()).collect();
    HeaderValue::from_bytes(&allowed).unwrap()
}
