//! Comments, a title or notes above a table's header. They are skipped only if the table cannot be
//! read with them, and nothing in them could be a header or a row.

use super::rows::{LineError, Rows, find_column};
use super::table::{self, Expected, Table};

/// A header is looked for behind at most this many empty rows or blocks of comments.
const MAX_TRIES: usize = 10;

/// Reads the text as a table, or else what lies below its preamble.
pub fn read_table(text: &str, expected: Expected) -> Result<Rows, LineError> {
    let whole = table::read(text, expected);
    let is_plain = |table: &Table| {
        let has_row_names = table.columns.first().is_some_and(String::is_empty);
        table.has_fields(expected.fields) && !has_row_names
    };
    if !whole.as_ref().is_ok_and(is_plain)
        && let Some(rows) = below_preamble(text, expected)
    {
        return Ok(rows);
    }
    Ok(whole?.rows)
}

/// A spreadsheet quotes a comment that has a comma in it.
fn is_comment(line: &str) -> bool {
    line.trim_start().trim_start_matches('"').starts_with('#')
}

fn is_empty_row(line: &str) -> bool {
    line.chars().all(|c| c.is_whitespace() || ",;\"".contains(c))
}

fn below_preamble(text: &str, expected: Expected) -> Option<Rows> {
    let separator_line = table::separator_line(text).map_or("", |line| line.text);
    let mut above: Vec<&str> = Vec::new();
    let mut rest = &text[separator_line.len()..];
    let mut tries = 0;
    while tries < MAX_TRIES
        && let Some((line, after)) = rest.split_once('\n')
    {
        let is_set_off = above.last().is_some_and(|last| is_comment(last) || is_empty_row(last))
            && !above.iter().all(|line| is_empty_row(line));
        if is_set_off && !is_comment(line) && !is_empty_row(line) {
            tries += 1;
            // The lines keep their numbers.
            let blanked = [separator_line, &"\n".repeat(above.len()), rest].concat();
            if let Ok(table) = table::read(&blanked, expected)
                && is_unambiguous(&table, &above, expected)
            {
                let mut rows = table.rows;
                let header = above.len() + 1;
                rows.notes.push(format!(
                    "{header}: took this line for the header, and skipped those above it"
                ));
                return Some(rows);
            }
        }
        above.push(line);
        rest = after;
    }
    None
}

/// Whether none of the lines `above` could be the table's header, or one of its rows.
fn is_unambiguous(table: &Table, above: &[&str], expected: Expected) -> bool {
    let cells = |line: &str| {
        let cells = line.split(char::from(table.delimiter)).map(|it| it.trim_matches([' ', '"']));
        Vec::from_iter(cells.filter(|cell| !cell.is_empty()).map(str::to_owned))
    };
    if !expected.fields.is_empty() {
        let is_header = |line: &&str| {
            let cells = cells(line);
            expected
                .fields
                .iter()
                .all(|it| find_column(cells.iter().map(String::as_str), it).is_some())
        };
        let mut notes = above.iter().filter(|line| !is_comment(line));
        return table.has_fields(expected.fields) && !notes.any(is_header);
    }
    // A last comment may be the header itself, as `#CHROM POS` is.
    let width = table.columns.iter().filter(|name| !name.is_empty()).count();
    let last = above.last().filter(|last| !last.starts_with("# "));
    let mut suspects = above.iter().filter(|line| !is_comment(line)).chain(last);
    let is_number = |name: &String| name.parse::<f64>().is_ok();
    !table.rows.rows.is_empty()
        && !table.columns.iter().any(is_number)
        && suspects.all(|line| cells(line).len() < width)
}
