//! What the readers of all formats return, and the limits that they share. Limits are checked before
//! values are built, which take many times the memory of their text.

use crate::graph::batch::{AxisSource, Value};
use crate::load::limits::{MAX_ITEMS, MAX_LINE};

pub struct Row {
    /// `None` for a value that does not come from a file.
    pub line: Option<usize>,
    pub value: Value,
}

#[derive(Default)]
pub struct Rows {
    pub rows: Vec<Row>,
    /// These and the notes begin with a line number. `read` puts the file's name before that.
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

#[derive(Debug)]
pub struct LineError {
    pub line: usize,
    pub message: String,
}

impl LineError {
    pub fn new(line: usize, message: impl Into<String>) -> Self {
        Self { line, message: message.into() }
    }
}

pub fn too_many(line: usize) -> LineError {
    let message = format!("there are more values than the limit of {MAX_ITEMS}; split the file");
    LineError::new(line, message)
}

pub fn check_size(bytes: usize, line: usize) -> Result<(), LineError> {
    if bytes as u64 > MAX_LINE.0 {
        let message = format!("the item is larger than the limit of {MAX_LINE}");
        return Err(LineError::new(line, message));
    }
    Ok(())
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

/// The field at a path such as `a.b`, and the name of the row's own field that is or holds it.
pub fn field_of<'v>(
    source: &AxisSource,
    row: &'v Value,
    path: &str,
) -> Option<(&'v str, &'v Value)> {
    let own = |name: &str| match row {
        Value::Table(fields) => fields.iter().find(|it| it.0 == name).map(|it| (&*it.0, &it.1)),
        _ => Some(("", row.get(name)?)),
    };
    let nested = || {
        let (first, rest) = path.split_once('.')?;
        let (name, outer) = own(first)?;
        Some((name, rest.split('.').try_fold(outer, |value, name| value.get(name))?))
    };
    let in_other_case = || match (source, row) {
        (AxisSource::File(..), Value::Table(fields)) => {
            own(find_column(fields.iter().map(|(name, _)| name.as_str()), path)?)
        }
        _ => None,
    };
    // A column may have a dot in its name.
    own(path).or_else(nested).or_else(in_other_case)
}
