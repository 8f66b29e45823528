//! Reads the values of a file axis. What is ambiguous or broken is refused with its line, and no
//! row is dropped without a word.

use std::path::Path;

use serde_json::value::RawValue;

use super::prepared::MAX_LINE;
use super::{MAX_ITEMS, Value};
use crate::graph::Size;
use crate::graph::text::{self, line_at};

const MAX_SIZE: Size = Size(1 << 30);

const TITLE: &str = "the first line must be the header, with no title above it";

pub struct Row {
    /// 0 for a value that does not come from a file.
    pub line: usize,
    pub value: Value,
}

#[derive(Default)]
pub struct Rows {
    pub rows: Vec<Row>,
    pub warnings: Vec<String>,
}

/// A line number and a cause.
type Fault = (usize, String);

pub fn read(path: &Path) -> Result<Rows, String> {
    let file = path.display();
    let text = text::read(path, MAX_SIZE).map_err(|error| match error.line() {
        Some(line) => format!("{file}:{line}: {error}; save it as UTF-8"),
        None => format!("{file}: {error}"),
    })?;
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let mut rows =
        parse(&text, &extension).map_err(|(line, cause)| format!("{file}:{line}: {cause}"))?;
    rows.warnings.iter_mut().for_each(|warning| *warning = format!("{file}:{warning}"));
    Ok(rows)
}

pub fn parse(text: &str, extension: &str) -> Result<Rows, Fault> {
    let lines =
        text.split('\n').zip(1..).map(|(text, line)| (text.trim_start_matches('\u{feff}'), line));
    let lines = lines.filter(|(text, _)| !text.trim().is_empty());
    let is_whole = matches!(extension, "csv" | "tsv" | "json");
    if let Some((_, line)) = lines.clone().take_while(|_| !is_whole).nth(MAX_ITEMS as usize) {
        return Err(too_many(line));
    }
    let rows = match extension {
        "csv" | "tsv" => return table(text, extension == "tsv"),
        "json" => array(text)?,
        "jsonl" | "ndjson" => {
            lines.map(|(text, line)| json_row(text, line)).collect::<Result<_, _>>()?
        }
        _ => lines.map(|(text, line)| Row { line, value: Value::Text(text.into()) }).collect(),
    };
    Ok(Rows { rows, warnings: Vec::new() })
}

/// Limits are checked before values are built, which take many times the memory of their text.
fn too_many(line: usize) -> Fault {
    (line, format!("there are more values than the limit of {MAX_ITEMS}; split the file"))
}

fn check_size(bytes: usize, line: usize) -> Result<(), Fault> {
    let too_large = || (line, format!("the item is larger than the limit of {MAX_LINE}"));
    (bytes as u64 <= MAX_LINE.0).then_some(()).ok_or_else(too_large)
}

fn json_row(json: &str, line: usize) -> Result<Row, Fault> {
    check_size(json.len(), line)?;
    let value = Value::parse(json).map_err(|cause| (line, format!("invalid JSON: {cause}")))?;
    Ok(Row { line, value })
}

fn array(text: &str) -> Result<Vec<Row>, Fault> {
    let counted = serde_json::from_str::<Vec<serde::de::IgnoredAny>>(text);
    if counted.is_ok_and(|all| all.len() as u64 > MAX_ITEMS) {
        return Err(too_many(1));
    }
    let elements: Vec<&RawValue> = serde_json::from_str(text).map_err(|error| {
        let advice = "a `.json` file holds one array; for one value a line, name it `.jsonl`";
        (error.line().max(1), format!("{error}; {advice}"))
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

struct Record {
    line: usize,
    cells: Vec<String>,
}

impl Record {
    fn is_empty(&self) -> bool {
        self.cells.iter().all(|cell| cell.trim().is_empty())
    }
}

fn table(text: &str, tabs: bool) -> Result<Rows, Fault> {
    let first = text.split('\n').next().unwrap_or_default();
    // Excel's way of naming the delimiter. The line is blanked, so that the others keep their numbers.
    if let Some(&[delimiter]) = first.trim_matches('"').strip_prefix("sep=").map(str::as_bytes) {
        return rows(records(&text[first.len()..], delimiter)?);
    }
    let header = text.split('\n').find(|line| !line.trim().is_empty()).unwrap_or_default();
    let header_line = || line_at(text, header.as_ptr().addr() - text.as_ptr().addr());
    let unquoted: String = header.split('"').step_by(2).collect();
    let seen: Vec<u8> =
        b",;\t".iter().copied().filter(|d| unquoted.as_bytes().contains(d)).collect();
    if let Some(delimiter) =
        (seen.is_empty() && !tabs).then(|| delimiter_below_title(text)).flatten()
    {
        let cause = format!(
            "this line is one cell, but all the others are split by {:?}; {TITLE}, and a file of one column needs a first line `sep=,`",
            char::from(delimiter)
        );
        return Err((header_line(), cause));
    }
    match seen[..] {
        _ if tabs && (seen.is_empty() || seen.contains(&b'\t')) => rows(records(text, b'\t')?),
        [] => rows(records(text, b',')?),
        [only] => rows(records(text, only)?),
        _ => {
            let readings = seen.iter().map(|&delimiter| rows(records(text, delimiter)?));
            let (mut good, mut bad): (Vec<_>, Vec<_>) = readings.partition(Result::is_ok);
            match good.len() {
                0 => bad.remove(0),
                1 => good.remove(0),
                _ => Err((
                    header_line(),
                    "the header has more than one kind of delimiter; quote its cells, or add a first line such as `sep=;`".into(),
                )),
            }
        }
    }
}

/// The delimiter that makes a table of all but the first row, with a header and at least one row.
/// Commas need no such look, because they make the rows ragged.
fn delimiter_below_title(text: &str) -> Option<u8> {
    let splits_evenly = |&delimiter: &u8| {
        let records = records(text, delimiter).unwrap_or_default();
        let widths: Vec<usize> = records.iter().skip(1).map(|record| record.cells.len()).collect();
        widths.len() > 1 && widths.iter().all(|&width| width > 1 && width == widths[0])
    };
    b";\t".iter().copied().filter(|byte| text.as_bytes().contains(byte)).find(splits_evenly)
}

fn records(text: &str, delimiter: u8) -> Result<Vec<Record>, Fault> {
    let tabs_in = |line: &str| line.matches('\t').count();
    let lines = || text.lines().filter(|line| !line.trim().is_empty());
    let quoting = match check_quotes(text, delimiter) {
        Ok(Some(line))
            if delimiter == b'\t' && lines().map(tabs_in).min() == lines().map(tabs_in).max() =>
        {
            let cause = "a quote here would join several rows into one cell; use JSON Lines or CSV for such text";
            return Err((line, cause.into()));
        }
        Ok(_) => true,
        // Tab-separated text is often written with no quoting at all.
        Err(_) if delimiter == b'\t' => false,
        Err(fault) => return Err(fault),
    };
    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).flexible(true).delimiter(delimiter).quoting(quoting);
    let mut records = Vec::new();
    for record in
        reader.terminator(csv::Terminator::Any(b'\n')).from_reader(text.as_bytes()).records()
    {
        let record = record.map_err(|error| (1, error.to_string()))?;
        let (byte, line) =
            record.position().map_or((0, 1), |at| (at.byte() as usize, at.line() as usize));
        // The position is that of the empty lines before the record.
        let rest = text.get(byte..).unwrap_or_default();
        let own = rest.trim_start_matches('\n');
        let is_blank = record.len() == 1 && !own.starts_with('"') && record[0].trim().is_empty();
        if !is_blank {
            check_size(record.as_slice().len() + record.len(), line)?;
            if records.len() as u64 > MAX_ITEMS {
                return Err(too_many(line));
            }
            let cells = record.iter().map(str::to_owned).collect();
            records.push(Record { line: line + rest.len() - own.len(), cells });
        }
    }
    Ok(records)
}

/// The CSV reader accepts any text: an unclosed quote would silently swallow the rows after it.
/// Returns the line of the first cell that has a line break.
fn check_quotes(text: &str, delimiter: u8) -> Result<Option<usize>, Fault> {
    let mut multiline = None;
    let bytes = text.as_bytes();
    let ends_cell = |byte: &u8| *byte == delimiter || *byte == b'\n';
    let mut at = 0;
    while at < bytes.len() {
        if bytes[at..].starts_with(b" \"") {
            let cause = "a space stands before a quoted cell; remove it, or quote the whole cell";
            return Err((line_at(text, at), cause.into()));
        }
        if bytes[at] != b'"' {
            at += bytes[at..].iter().position(ends_cell).map_or(bytes.len(), |end| end + 1);
            continue;
        }
        let open = at;
        while bytes.get(at) == Some(&b'"') {
            let close = memchr::memchr(b'"', &bytes[at + 1..]);
            at += 2 + close
                .ok_or_else(|| (line_at(text, open), "a quote is never closed".to_owned()))?;
        }
        if !bytes.get(at).is_none_or(ends_cell) {
            let cause =
                "text follows a cell's closing quote; write a quote inside a cell as `\"\"`";
            return Err((line_at(text, open), cause.into()));
        }
        multiline =
            multiline.or_else(|| bytes[open..at].contains(&b'\n').then(|| line_at(text, open)));
        at += 1;
    }
    Ok(multiline)
}

fn rows(records: Vec<Record>) -> Result<Rows, Fault> {
    let (empty, records): (Vec<_>, Vec<_>) = records.into_iter().partition(Record::is_empty);
    let mut rows = Rows::default();
    if let Some(first) = empty.first() {
        rows.warnings.push(format!(
            "{}: skipped {} row(s) of empty cells",
            first.line,
            empty.len()
        ));
    }
    let mut records = records.into_iter();
    let Some(header) = records.next() else { return Ok(rows) };
    let name = |cell: &String| cell.trim_start_matches('\u{feff}').trim().to_owned();
    let names: Vec<String> = header.cells.iter().map(name).collect();
    let mut seen = hashbrown::HashSet::new();
    if let Some(name) = names.iter().find(|name| !name.is_empty() && !seen.insert(*name)) {
        return Err((header.line, format!("the column `{name}` is repeated in the header")));
    }
    // A header written `a, b, c` shows that a space after the delimiter is part of the layout.
    let spaced = names.len() > 1 && header.cells[1..].iter().all(|cell| cell.starts_with(' '));
    for Record { line, cells } in records {
        if cells.len() != names.len() {
            let (found, wanted) = (cells.len(), names.len());
            let cause = format!(
                "the row has {found} cell(s), but the header on line {} has {wanted}",
                header.line
            );
            return Err((
                line,
                if rows.rows.is_empty() { format!("{cause}; {TITLE}") } else { cause },
            ));
        }
        if names.len() > 1 && cells.iter().map(name).eq(names.iter().cloned()) {
            return Err((line, "the header is repeated here; remove this line".into()));
        }
        let mut fields = Vec::with_capacity(names.len());
        for (column, (name, mut cell)) in names.iter().zip(cells).enumerate() {
            if spaced && column > 0 && cell.starts_with(' ') {
                cell.remove(0);
            }
            match (name.is_empty(), cell.is_empty()) {
                (false, _) => fields.push((name.clone(), Value::Text(cell))),
                (true, true) => {}
                (true, false) => {
                    return Err((
                        header.line,
                        format!(
                            "column {} has no name; name it or remove it, and put no title above the header",
                            column + 1
                        ),
                    ));
                }
            }
        }
        rows.rows.push(Row { line, value: Value::table(fields) });
    }
    Ok(rows)
}

#[cfg(test)]
mod tests {
    #[test]
    fn fuzz_any_text_is_read_or_refused_at_one_of_its_lines() {
        const PIECES: &[&str] = &[
            "a", "b", "é", "1", ",", ";", "\t", "\n", "\"", " ", "sep=", "[", "]", "{\"a\":", "}",
            "\u{feff}",
        ];
        crate::fuzz::check(3000, crate::fuzz::text_of(PIECES, 14), |text| {
            for extension in ["csv", "tsv", "json", "jsonl", "txt"] {
                let lines = match super::parse(&text, extension) {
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
