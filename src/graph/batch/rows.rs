//! Reads the values of a file axis. What is ambiguous or broken is refused with its line, and no
//! row is dropped without a word.

use std::path::Path;

use encoding_rs::Encoding;
use serde_json::value::RawValue;

use super::preamble::read_table;
use super::prepared::MAX_LINE;
use super::table::Expected;
use super::{MAX_ITEMS, Value};
use crate::graph::Size;
use crate::graph::text::{self, TextError, line_at};

const MAX_SIZE: Size = Size(1 << 30);

pub struct Row {
    /// 0 for a value that does not come from a file.
    pub line: usize,
    pub value: Value,
}

#[derive(Default)]
pub struct Rows {
    pub rows: Vec<Row>,
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

/// A line number and a cause.
pub type Fault = (usize, String);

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
        .map_err(|(line, cause)| format!("{file}:{line}: {cause}"))?;
    for remark in rows.warnings.iter_mut().chain(&mut rows.notes) {
        *remark = format!("{file}:{remark}");
    }
    Ok(rows)
}

/// The column of that name, or else the only one that differs from it in case alone.
pub fn find_column<'n>(
    names: impl Iterator<Item = &'n str> + Clone,
    wanted: &str,
) -> Option<&'n str> {
    if let Some(exact) = names.clone().find(|name| *name == wanted) {
        return Some(exact);
    }
    let wanted = wanted.to_lowercase();
    let mut alike = names.filter(|name| name.to_lowercase() == wanted);
    alike.next().filter(|_| alike.next().is_none())
}

fn parse(text: &str, extension: &str, fields: &[String]) -> Result<Rows, Fault> {
    let lines =
        text.split('\n').zip(1..).map(|(text, line)| (text.trim_start_matches('\u{feff}'), line));
    let lines = lines.filter(|(text, _)| !text.trim().is_empty());
    let is_whole = matches!(extension, "csv" | "tsv" | "json");
    if let Some((_, line)) = lines.clone().take_while(|_| !is_whole).nth(MAX_ITEMS as usize) {
        return Err(too_many(line));
    }
    let rows = match extension {
        "csv" | "tsv" => return read_table(text, Expected { tabs: extension == "tsv", fields }),
        "json" => array(text)?,
        "jsonl" | "ndjson" => {
            match lines.clone().map(|(text, line)| json_row(text, line)).collect() {
                Ok(rows) => rows,
                // One array over many lines, as a `.json` file has.
                Err((line, _))
                    if lines.clone().next().is_some_and(|first| first.1 == line)
                        && text.trim_start().starts_with('[')
                        && lines.count() > 1 =>
                {
                    array(text)?
                }
                Err(fault) => return Err(fault),
            }
        }
        _ => lines.map(|(text, line)| Row { line, value: Value::Text(text.into()) }).collect(),
    };
    Ok(Rows { rows, ..Rows::default() })
}

/// Limits are checked before values are built, which take many times the memory of their text.
pub fn too_many(line: usize) -> Fault {
    (line, format!("there are more values than the limit of {MAX_ITEMS}; split the file"))
}

pub fn check_size(bytes: usize, line: usize) -> Result<(), Fault> {
    let too_large = || (line, format!("the item is larger than the limit of {MAX_LINE}"));
    (bytes as u64 <= MAX_LINE.0).then_some(()).ok_or_else(too_large)
}

fn json_row(json: &str, line: usize) -> Result<Row, Fault> {
    check_size(json.len(), line)?;
    let value = Value::parse(json).map_err(|cause| {
        let cause = match likely_cause(json) {
            Some(likely) => likely,
            None if cause.starts_with("EOF") => {
                format!("{cause}; each value must be whole on one line")
            }
            None => cause,
        };
        (line, format!("invalid JSON: {cause}"))
    })?;
    Ok(Row { line, value })
}

/// What other languages allow on a line that the parser only calls unexpected.
fn likely_cause(line: &str) -> Option<String> {
    let code = text::unquoted(line);
    let has_word = |words: &[&'static str]| {
        let mut all = code.split(|c: char| !c.is_ascii_alphabetic());
        all.find_map(|word| words.iter().copied().find(|it| *it == word))
    };
    if ["#", "//", "/*"].iter().any(|start| code.contains(start)) {
        Some("JSON has no comments; remove this one".into())
    } else if let Some(word) = has_word(&["NaN", "Infinity", "nan", "inf"]) {
        Some(format!(
            "JSON has no `{word}`; write null or a string (in Python, `allow_nan=False` finds these)"
        ))
    } else if code.contains('\'') || has_word(&["None", "True", "False"]).is_some() {
        Some("this is a Python value, with single quotes, `None`, `True` or `False`; write it with `json.dumps`".into())
    } else {
        text::lookalike_in(line).map(|character| format!("this line has {character}"))
    }
}

fn array(text: &str) -> Result<Vec<Row>, Fault> {
    let counted = serde_json::from_str::<Vec<serde::de::IgnoredAny>>(text);
    if counted.is_ok_and(|all| all.len() as u64 > MAX_ITEMS) {
        return Err(too_many(1));
    }
    let elements: Vec<&RawValue> = serde_json::from_str(text).map_err(|error| {
        let advice = "a `.json` file holds one array; for one value a line, name it `.jsonl`";
        let line = error.line().max(1);
        let likely =
            text.lines().nth(line - 1).filter(|_| error.is_syntax()).and_then(likely_cause);
        (line, likely.map_or(format!("{error}; {advice}"), |it| format!("invalid JSON: {it}")))
    })?;
    let (mut counted, mut line) = (0, 1);
    let row = |element: &RawValue| {
        let offset = element.get().as_ptr().addr() - text.as_ptr().addr();
        line += line_at(&text[counted..], offset - counted) - 1;
        counted = offset;
        json_row(element.get(), line)
    };
    elements.into_iter().map(row).collect()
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
                    Ok(read) => read.rows.iter().map(|row| row.line).collect(),
                    Err((line, _)) => vec![line],
                };
                assert!(
                    lines.iter().all(|line| (1..=text.split('\n').count()).contains(line)),
                    "{extension}"
                );
            }
        });
    }
}
