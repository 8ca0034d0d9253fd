//! Damaged exports, through the real command.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use serde_json::{Map, Value};

use super::{cases, text};
use crate::proof::node::ISSUER;
use crate::proof::runner::{Tally, for_all};
use crate::support::Site;

const ROWS: usize = 3;
/// `{n}` differs in every row.
const COLUMNS: [(&str, &str); 12] = [
    ("Id", "id-{n}"),
    ("UserName", "name-{n}"),
    ("Email", "{n}@example.test"),
    ("EmailConfirmed", "1"),
    ("PasswordHash", "AAABAgMEBQYHCAkKCwwNDg+ukCEMDf0yyQ29NYubggHIVY0sdEUfdyeM+E1LtH1uJg=="),
    ("SecurityStamp", "stamp"),
    ("PhoneNumber", "+15550100123"),
    ("LockoutEnd", "2030-12-31 23:59:00.0000000 +00:00"),
    ("CreationTime", "Dec 31 2020 11:59PM"),
    ("TenantId", ""),
    ("Name", "Ada"),
    ("Roles", "editor;viewer"),
];

#[derive(Clone, Copy, Debug)]
enum Format {
    Csv,
    Utf16,
    JsonLines,
}

fn export(rows: &[[String; 12]], format: Format) -> Vec<u8> {
    let names = COLUMNS.map(|(name, _)| name.to_owned());
    let mut csv = csv::Writer::from_writer(Vec::new());
    std::iter::once(&names).chain(rows).for_each(|row| csv.write_record(row).unwrap());
    let csv = String::from_utf8(csv.into_inner().unwrap()).unwrap();
    let object = |row: &[String; 12]| names.iter().cloned().zip(row.clone().map(Value::from)).collect::<Map<_, _>>();
    match format {
        Format::Csv => csv.into_bytes(),
        Format::Utf16 => format!("\u{feff}{csv}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        Format::JsonLines => {
            rows.iter().flat_map(|row| format!("{}\n", Value::from(object(row))).into_bytes()).collect()
        }
    }
}

#[test]
fn a_damaged_export_is_imported_or_refused_with_nothing_written() {
    let (site, tally) = (Site::new(), Tally::default());
    site.configure(ISSUER, "");
    site.run(&["user", "list"]).ok();
    let damage = (
        prop::collection::vec((0..COLUMNS.len(), any::<Index>(), text()), 1..3),
        select(vec![Format::Csv, Format::Utf16, Format::JsonLines]),
        prop::option::weighted(0.3, (any::<Index>(), prop::collection::vec(any::<u8>(), 0..4), any::<bool>())),
    );
    for_all(cases(1000) / 10, damage, |(changes, format, splice)| {
        let row = |_| {
            let unique = uuid::Uuid::new_v4().simple().to_string();
            COLUMNS.map(|(_, cell)| cell.replace("{n}", &unique))
        };
        let mut rows: [_; ROWS] = std::array::from_fn(row);
        for (column, place, noise) in &changes {
            let cell = &mut rows[1][*column];
            cell.insert_str(cell.floor_char_boundary(place.index(cell.len() + 1)), noise);
        }
        let mut file = export(&rows, format);
        if let Some((place, bytes, cut_short)) = &splice {
            let at = place.index(file.len());
            file.splice(at..if *cut_short { file.len() } else { at }, bytes.iter().copied());
        }
        std::fs::write(site.path("users.txt"), file).unwrap();

        let before = site.database.count("users");
        let output = site.run(&["user", "import", "users.txt"]);
        let added = site.database.count("users") - before;
        if output.success {
            assert!(splice.is_some() || added == ROWS, "{added} users: {}", output.stdout);
        } else {
            assert!(output.stderr.starts_with("error: ") && output.stderr.contains("users.txt"), "{}", output.stderr);
            assert_eq!(added, 0);
        }
        tally.count(if output.success { "imported" } else { "refused" });
    });
    tally.assert_met(&["imported", "refused"]);
}
