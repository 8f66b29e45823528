//! Decodes an item file, and picks its reader by its extension. Every error, warning and note that
//! comes out begins with the file's name.

use std::path::Path;

use encoding_rs::Encoding;

use super::json;
use super::preamble::read_table;
use super::rows::{LineError, Row, Rows, too_many};
use super::table::Expected;
use crate::graph::Size;
use crate::graph::batch::Value;
use crate::load::limits::MAX_ITEMS;
use crate::load::text::{self, TextError};

const MAX_SIZE: Size = Size(1 << 30);

/// `fields` are those that the batch's placeholders name.
pub fn read(
    path: &Path,
    encoding: Option<&'static Encoding>,
    fields: &[String],
) -> Result<Rows, String> {
    let file = path.display();
    let unreadable = |error: TextError| match (error.line(), &error) {
        (Some(line), TextError::Malformed { .. }) => format!(
            r#"{file}:{line}: {error}; save it as UTF-8, or give the axis its `encoding`, as in {{ file = "{file}", encoding = "windows-1252" }}"#
        ),
        (Some(line), _) => format!("{file}:{line}: {error}; save it as UTF-8"),
        (None, _) => format!("{file}: {error}"),
    };
    let bytes = text::read_bytes(path, MAX_SIZE).map_err(unreadable)?;
    // Almost any bytes are valid in a code page, and almost none that is not ASCII is UTF-8 by chance.
    let is_resaved = encoding.is_some_and(Encoding::is_single_byte)
        && Encoding::for_bom(&bytes).is_none()
        && !bytes.is_ascii()
        && str::from_utf8(&bytes).is_ok();
    if is_resaved {
        return Err(format!(
            "{file}: this is UTF-8, which the axis's `encoding` would garble; remove that"
        ));
    }
    let text = text::decode(bytes, encoding).map_err(unreadable)?;
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let mut rows = parse(&text, &extension, fields)
        .map_err(|LineError { line, message }| format!("{file}:{line}: {message}"))?;
    for remark in rows.warnings.iter_mut().chain(&mut rows.notes) {
        *remark = format!("{file}:{remark}");
    }
    Ok(rows)
}

fn parse(text: &str, extension: &str, fields: &[String]) -> Result<Rows, LineError> {
    let rows = match extension {
        "csv" | "tsv" => return read_table(text, Expected { tabs: extension == "tsv", fields }),
        "json" => json::read_array(text)?,
        "jsonl" | "ndjson" => read_json_lines(text)?,
        _ => {
            let row = |it: Line| Row { line: Some(it.number), value: Value::Text(it.text.into()) };
            nonempty_lines(text)?.map(row).collect()
        }
    };
    Ok(Rows { rows, ..Rows::default() })
}

struct Line<'a> {
    number: usize,
    text: &'a str,
}

/// Files that were joined with `cat` have a byte-order mark at the start of each part.
fn nonempty_lines(text: &str) -> Result<impl Iterator<Item = Line<'_>> + Clone, LineError> {
    let lines = text
        .split('\n')
        .zip(1..)
        .map(|(text, number)| Line { number, text: text.trim_start_matches('\u{feff}') })
        .filter(|line| !line.text.trim().is_empty());
    match lines.clone().nth(MAX_ITEMS as usize) {
        Some(line) => Err(too_many(line.number)),
        None => Ok(lines),
    }
}

fn read_json_lines(text: &str) -> Result<Vec<Row>, LineError> {
    let lines = nonempty_lines(text)?;
    let rows = lines.clone().map(|line| json::read_value(line.text, line.number)).collect();
    // The file may hold one array over many lines, as a `.json` file does.
    if let Err(LineError { line, .. }) = &rows
        && lines.clone().next().is_some_and(|first| first.number == *line)
        && text.trim_start().starts_with('[')
        && lines.count() > 1
    {
        return json::read_array(text);
    }
    rows
}

#[cfg(test)]
mod tests {
    #[test]
    fn fuzz_any_text_is_read_or_refused_at_one_of_its_lines() {
        const PIECES: &[&str] = &[
            "a", "b", "é", "1", ",", ";", "\t", "\n", "\"", " ", "sep=", "#", "\n\n", "[", "]",
            "{\"a\":", "}", "\u{feff}",
        ];
        crate::fuzz::check(3000, crate::fuzz::text_of(PIECES, 14), |text| {
            for extension in ["csv", "tsv", "json", "jsonl", "txt"] {
                let lines = match super::parse(&text, extension, &[]) {
                    Ok(read) => read.rows.iter().map(|row| row.line.unwrap()).collect(),
                    Err(error) => vec![error.line],
                };
                assert!(
                    lines.iter().all(|line| (1..=text.split('\n').count()).contains(line)),
                    "{extension}"
                );
            }
        });
    }
}
