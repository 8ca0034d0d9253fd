//! What is wrong with a file, by row and column.

use std::fmt::Write;

use super::columns::Column;
use crate::error::Error;

const MAX_SHOWN: usize = 25;

pub(super) struct Problem {
    pub(super) row: u64,
    pub(super) column: Option<Column>,
    pub(super) message: String,
}

impl Problem {
    pub(super) fn in_cell(row: u64, column: Column, message: impl ToString) -> Self {
        Self { row, column: Some(column), message: message.to_string() }
    }

    pub(super) fn in_row(row: u64, message: impl ToString) -> Self {
        Self { row, column: None, message: message.to_string() }
    }
}

struct Shown {
    file: String,
    problem: Problem,
    repeats: u64,
}

/// Keeps the first few, and counts the rest.
#[derive(Default)]
pub(super) struct Problems {
    shown: Vec<Shown>,
    others: u64,
}

impl Problems {
    pub(super) fn add(&mut self, file: &str, problem: Problem) {
        let same = self.shown.iter().position(|shown| {
            shown.file == file && shown.problem.column == problem.column && shown.problem.message == problem.message
        });
        match same {
            Some(index) => self.shown[index].repeats += 1,
            None if self.shown.len() < MAX_SHOWN => {
                self.shown.push(Shown { file: file.to_owned(), problem, repeats: 0 });
            }
            None => self.others += 1,
        }
    }

    pub(super) fn into_result(mut self) -> Result<(), Error> {
        if self.shown.is_empty() {
            return Ok(());
        }
        self.shown.sort_by_key(|shown| (shown.file.clone(), shown.problem.row));
        let mut text = "nothing was imported. Mend the following, and run the command again:".to_owned();
        for Shown { file, problem: Problem { row, column, message }, repeats } in self.shown {
            let column = column.map(|column| format!(", column {column:?}")).unwrap_or_default();
            let repeats = if repeats > 0 { format!(" (more rows like it: {repeats})") } else { String::new() };
            _ = write!(text, "\n  {file}, row {row}{column}: {message}{repeats}");
        }
        if self.others > 0 {
            _ = write!(text, "\n  and {} more", self.others);
        }
        Err(Error::refused(text))
    }
}
