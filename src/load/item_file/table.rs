//! Reads CSV and TSV text whose first row is its header, as spreadsheets, pandas and R write it. The
//! delimiter is inferred, and text that could be read in two ways is refused.

use super::rows::{LineError, Row, Rows, check_size, find_column, too_many};
use crate::graph::batch::Value;
use crate::load::limits::MAX_ITEMS;
use crate::load::text::line_at;

const TITLE: &str =
    "the header must come first, with no title above it unless an empty row follows that";

/// The field for a first column that has no name, as pandas and R write one.
const INDEX: &str = "index";

/// What is known of a table before it is read.
#[derive(Clone, Copy)]
pub struct Expected<'a> {
    /// Its name ends in `.tsv`.
    pub tabs: bool,
    /// The fields that the batch's placeholders name.
    pub fields: &'a [String],
}

pub struct Table {
    pub rows: Rows,
    /// The names in its header. That of a column of row names is empty.
    pub columns: Vec<String>,
    pub delimiter: u8,
}

impl Table {
    pub fn has_fields(&self, fields: &[String]) -> bool {
        let names = || self.columns.iter().map(|it| if it.is_empty() { INDEX } else { it });
        fields.iter().all(|field| find_column(names(), field).is_some())
    }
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

/// A first line such as `sep=;`, which is Excel's way of naming the delimiter.
pub struct SeparatorLine<'a> {
    pub text: &'a str,
    delimiter: u8,
}

pub fn separator_line(text: &str) -> Option<SeparatorLine<'_>> {
    let first = text.split('\n').next()?;
    match first.trim_matches('"').strip_prefix("sep=")?.as_bytes() {
        &[delimiter] => Some(SeparatorLine { text: first, delimiter }),
        _ => None,
    }
}

pub fn read(text: &str, expected: Expected) -> Result<Table, LineError> {
    let split = |text, delimiter| table(records(text, delimiter)?, delimiter, expected);
    if let Some(first) = separator_line(text) {
        // Its line break stays, so that the other lines keep their numbers.
        return split(&text[first.text.len()..], first.delimiter);
    }
    let header = text.split('\n').find(|line| !line.trim().is_empty()).unwrap_or_default();
    let header_line = || line_at(text, header.as_ptr().addr() - text.as_ptr().addr());
    let unquoted: String = header.split('"').step_by(2).collect();
    let seen: Vec<u8> =
        b",;\t".iter().copied().filter(|d| unquoted.as_bytes().contains(d)).collect();
    if expected.tabs && (seen.is_empty() || seen.contains(&b'\t')) {
        return split(text, b'\t');
    }
    match seen[..] {
        [] => {
            let Some(delimiter) = delimiter_below_title(text) else { return split(text, b',') };
            let cause = format!(
                "this line is one cell, but all the others are split by {:?}; {TITLE}, and a file of one column needs a first line `sep=,`",
                char::from(delimiter)
            );
            Err(LineError::new(header_line(), cause))
        }
        [only] => split(text, only),
        _ => {
            let readings = seen.iter().map(|&delimiter| split(text, delimiter));
            let (mut good, mut bad): (Vec<_>, Vec<_>) = readings.partition(Result::is_ok);
            match good.len() {
                0 => bad.remove(0),
                1 => good.remove(0),
                _ => Err(LineError::new(
                    header_line(),
                    "the header has more than one kind of delimiter; quote its cells, or add a first line such as `sep=;`",
                )),
            }
        }
    }
}

/// The delimiter that makes a table of all but the first row, with a header and at least one row.
/// Commas need no such check, because they make the rows ragged.
fn delimiter_below_title(text: &str) -> Option<u8> {
    let splits_evenly = |&delimiter: &u8| {
        let records = records(text, delimiter).unwrap_or_default();
        let widths: Vec<usize> = records.iter().skip(1).map(|record| record.cells.len()).collect();
        widths.len() > 1 && widths.iter().all(|&width| width > 1 && width == widths[0])
    };
    b";\t".iter().copied().filter(|byte| text.as_bytes().contains(byte)).find(splits_evenly)
}

fn records(text: &str, delimiter: u8) -> Result<Vec<Record>, LineError> {
    let tabs_in = |line: &str| line.matches('\t').count();
    let lines = || text.lines().filter(|line| !line.trim().is_empty());
    let quoting = match check_quotes(text, delimiter) {
        Ok(Some(line))
            if delimiter == b'\t' && lines().map(tabs_in).min() == lines().map(tabs_in).max() =>
        {
            let cause = "a quote here would join several rows into one cell; use JSON Lines or CSV for such text";
            return Err(LineError::new(line, cause));
        }
        Ok(_) => true,
        // Tab-separated text is often written with no quoting at all.
        Err(_) if delimiter == b'\t' => false,
        Err(error) => return Err(error),
    };
    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).flexible(true).delimiter(delimiter).quoting(quoting);
    let mut records = Vec::new();
    for record in
        reader.terminator(csv::Terminator::Any(b'\n')).from_reader(text.as_bytes()).records()
    {
        let record = record.map_err(|error| LineError::new(1, error.to_string()))?;
        let byte = record.position().map_or(0, |at| at.byte() as usize);
        let line = record.position().map_or(1, |at| at.line() as usize);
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
fn check_quotes(text: &str, delimiter: u8) -> Result<Option<usize>, LineError> {
    let mut multiline = None;
    let bytes = text.as_bytes();
    let ends_cell = |byte: &u8| *byte == delimiter || *byte == b'\n';
    let mut at = 0;
    while at < bytes.len() {
        if bytes[at..].starts_with(b" \"") {
            let cause = "a space stands before a quoted cell; remove it, or quote the whole cell";
            return Err(LineError::new(line_at(text, at), cause));
        }
        if bytes[at] != b'"' {
            at += bytes[at..].iter().position(ends_cell).map_or(bytes.len(), |end| end + 1);
            continue;
        }
        let open = at;
        while bytes.get(at) == Some(&b'"') {
            let Some(length) = memchr::memchr(b'"', &bytes[at + 1..]) else {
                return Err(LineError::new(line_at(text, open), "a quote is never closed"));
            };
            at += length + 2;
        }
        if !bytes.get(at).is_none_or(ends_cell) {
            let cause =
                "text follows a cell's closing quote; write a quote inside a cell as `\"\"`";
            return Err(LineError::new(line_at(text, open), cause));
        }
        if multiline.is_none() && bytes[open..at].contains(&b'\n') {
            multiline = Some(line_at(text, open));
        }
        at += 1;
    }
    Ok(multiline)
}

fn is_row_number(cell: &str) -> bool {
    cell.parse::<u64>().is_ok_and(|number| number.to_string() == cell)
}

/// R's `write.table` gives the column of row names no cell in the header. Rows that all end in a
/// tab, or a title above a table of two columns, look the same but for these signs.
fn lacks_first_name(header: &Record, rows: &[Record]) -> bool {
    let mut names = hashbrown::HashSet::new();
    rows.iter().all(|row| row.cells.len() == header.cells.len() + 1 && names.insert(&row.cells[0]))
        && rows.iter().any(|row| row.cells.last().is_some_and(|last| !last.is_empty()))
        && (header.cells.len() > 1 || rows.iter().all(|row| is_row_number(&row.cells[0])))
}

fn table(records: Vec<Record>, delimiter: u8, expected: Expected) -> Result<Table, LineError> {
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
    let Some(mut header) = records.next() else {
        return Ok(Table { rows, columns: Vec::new(), delimiter });
    };
    if delimiter == b'\t' && lacks_first_name(&header, records.as_slice()) {
        header.cells.insert(0, String::new());
    }
    let header = Header::new(&header, records.as_slice(), expected)?;
    for Record { line, cells } in records {
        if cells.len() != header.names.len() {
            let mut cause = format!(
                "the row has {} cell(s), but the header on line {} has {}",
                cells.len(),
                header.line,
                header.names.len()
            );
            if rows.rows.is_empty() {
                cause = format!("{cause}; {TITLE}");
            }
            return Err(LineError::new(line, cause));
        }
        if cells.len() > 1 && cells.iter().map(|cell| column_name(cell)).eq(&header.names) {
            return Err(LineError::new(line, "the header is repeated here; remove this line"));
        }
        rows.rows.push(Row { line: Some(line), value: header.value_of(cells)? });
    }
    Ok(Table { rows, columns: header.names, delimiter })
}

fn column_name(cell: &str) -> &str {
    cell.trim_start_matches('\u{feff}').trim()
}

struct Header {
    line: usize,
    names: Vec<String>,
    /// It is written `a, b, c`, so a space after the delimiter is no part of a cell.
    is_spaced: bool,
    /// The first column has no name, and becomes the field `index`.
    keeps_row_names: bool,
}

impl Header {
    fn new(record: &Record, rows: &[Record], expected: Expected) -> Result<Self, LineError> {
        let line = record.line;
        let names: Vec<String> = record.cells.iter().map(|it| column_name(it).to_owned()).collect();
        let mut seen = hashbrown::HashSet::new();
        for name in names.iter().filter(|name| !name.is_empty()) {
            if !seen.insert(name.clone()) {
                let cause = format!("the column `{name}` is repeated in the header");
                return Err(LineError::new(line, cause));
            }
        }
        let is_spaced = names.len() > 1 && record.cells[1..].iter().all(|it| it.starts_with(' '));
        let first_cells = || rows.iter().filter_map(|row| row.cells.first());
        let has_row_names =
            names.first().is_some_and(String::is_empty) && first_cells().any(|it| !it.is_empty());
        let asks_for_index = expected.fields.iter().any(|field| field == INDEX)
            && find_column(names.iter().map(String::as_str), INDEX).is_none();
        // Row numbers change when a row is inserted, and an item's identity must not.
        let keeps_row_names =
            has_row_names && (asks_for_index || !first_cells().all(|cell| is_row_number(cell)));
        if keeps_row_names && names.iter().any(|name| name == INDEX) {
            let cause =
                format!("column 1 has no name, and another is called `{INDEX}` already; name it");
            return Err(LineError::new(line, cause));
        }
        Ok(Self { line, names, is_spaced, keeps_row_names })
    }

    /// `cells` has one cell for each column.
    fn value_of(&self, cells: Vec<String>) -> Result<Value, LineError> {
        let mut fields = Vec::with_capacity(self.names.len());
        for (column, (name, mut cell)) in self.names.iter().zip(cells).enumerate() {
            if self.is_spaced && column > 0 && cell.starts_with(' ') {
                cell.remove(0);
            }
            if !name.is_empty() {
                fields.push((name.clone(), Value::Text(cell)));
            } else if column == 0 && self.keeps_row_names {
                fields.push((INDEX.into(), Value::Text(cell)));
            } else if column > 0 && !cell.is_empty() {
                let cause = format!(
                    "column {} has no name; name it or remove it, and put no title above the header",
                    column + 1
                );
                return Err(LineError::new(self.line, cause));
            }
        }
        Ok(Value::table(fields))
    }
}
