//! One value of one axis, validated and put into the forms that its items need. That is done once
//! for each value, however many items it is part of.

use std::borrow::Cow;
use std::path::Path;

use hashbrown::HashMap;

use super::label::label;
use crate::graph::batch::{Axis, AxisSource, Batch, CommandTemplate, Placeholder, Value, quoted};
use crate::graph::{PathId, Paths, did_you_mean};
use crate::load::builder::is_whole_number;
use crate::load::item_file::{Row, field_of};
use crate::load::limits::MAX_LINE;

pub struct AxisValue {
    /// Its part of an item's line: `"axis":value`.
    pub member: String,
    /// Its part of an item's name: `axis=value`.
    pub label: String,
    /// By placeholder; empty for those of other axes.
    pub texts: Vec<String>,
    /// The same as values, for a batch whose `deps` name items. Empty for any other.
    pub fields: Vec<Option<Value>>,
    /// The file that a glob matched, which its item reads whether or not that is declared.
    pub file: Option<PathId>,
}

/// The values of the batch's axis with this index. No two have one id.
pub fn axis_values(
    batch: &Batch,
    paths: &Paths,
    axis: usize,
    rows: &[Row],
) -> Result<Vec<AxisValue>, String> {
    let own = &batch.axes[axis];
    let with_origin = |row: &Row, cause: String| match (&own.source, row.line) {
        (AxisSource::File(path, _), Some(line)) => format!("{path}:{line}: {cause}"),
        _ => format!("the value {} of `{}`: {cause}", row.value, own.name),
    };
    let value = |row| AxisValue::new(batch, paths, axis, row).map_err(|it| with_origin(row, it));
    let values: Vec<AxisValue> = rows.iter().map(value).collect::<Result<_, _>>()?;
    if let Some(id) = &own.id {
        let mut rows_by_label = HashMap::with_capacity(rows.len());
        for (row, value) in rows.iter().zip(&values) {
            let Some(first) = rows_by_label.insert(&value.label, row) else { continue };
            let place = first.line.map_or("an earlier value".into(), |line| format!("line {line}"));
            let text = id_of(own, id, &row.value)?;
            let cause =
                format!("the id `{text}` is that of {place} too; each needs a `{id}` of its own");
            return Err(with_origin(row, cause));
        }
    }
    Ok(values)
}

impl AxisValue {
    fn new(batch: &Batch, paths: &Paths, axis: usize, row: &Row) -> Result<Self, String> {
        let own = &batch.axes[axis];
        let value = &row.value;
        let (label, shown) = match &own.id {
            Some(id) => {
                let text = Value::Text(id_of(own, id, value)?.into_owned());
                (label(own, &text), used_fields(batch, axis, id, value))
            }
            None => (label(own, value), Cow::Borrowed(value)),
        };
        let mut texts = vec![String::new(); batch.placeholders.len()];
        let mut fields = vec![None; if batch.item_deps.is_empty() { 0 } else { texts.len() }];
        for (index, placeholder) in batch.placeholders.iter().enumerate() {
            if placeholder.axis == axis {
                let field = placeholder_value(batch, index, value)?;
                texts[index] = field.text().into_owned();
                if let Some(kept) = fields.get_mut(index) {
                    *kept = Some(field.into_owned());
                }
            }
        }
        let member = format!("{}:{shown}", quoted(&own.name));
        if member.len() as u64 > MAX_LINE.0 {
            return Err(format!("the item is larger than the limit of {MAX_LINE}"));
        }
        let mut file = None;
        if let (AxisSource::Glob(_), Value::Text(path)) = (&own.source, value) {
            let path = batch.path_of_value(path);
            file = Path::new(&*path).is_file().then(|| paths.intern(path.as_bytes()));
        }
        Ok(Self { member, label, texts, fields, file })
    }
}

fn id_of<'v>(axis: &Axis, id: &str, value: &'v Value) -> Result<Cow<'v, str>, String> {
    match field_of(&axis.source, value, id) {
        None => Err(format!("the id `{id}` is missing; {}", missing_field_hint(value, id))),
        Some((_, Value::Literal(null))) if null == "null" => Err(format!("the id `{id}` is null")),
        Some((_, Value::List(_) | Value::Table(_))) => {
            Err(format!("the id `{id}` is neither text nor a number"))
        }
        Some((_, field)) if field.text().trim().is_empty() => {
            Err(format!("the id `{id}` is empty"))
        }
        Some((_, field)) => Ok(field.text()),
    }
}

/// A row with its id and the fields that the batch's placeholders use; all, if they use none.
fn used_fields<'v>(batch: &Batch, axis: usize, id: &str, row: &'v Value) -> Cow<'v, Value> {
    let own = || batch.placeholders.iter().filter(|placeholder| placeholder.axis == axis);
    let Value::Table(fields) = row else { return Cow::Borrowed(row) };
    if own().next().is_none() || own().any(|placeholder| placeholder.fields.is_empty()) {
        return Cow::Borrowed(row);
    }
    let column = |path: &str| field_of(&batch.axes[axis].source, row, path).map(|(name, _)| name);
    let used: Vec<&str> = own().filter_map(|it| column(&it.path())).chain(column(id)).collect();
    Cow::Owned(Value::Table(
        fields.iter().filter(|(name, _)| used.contains(&&**name)).cloned().collect(),
    ))
}

/// What the batch's placeholder with this index stands for, if its axis has this value.
fn placeholder_value<'v>(
    batch: &Batch,
    index: usize,
    value: &'v Value,
) -> Result<Cow<'v, Value>, String> {
    let placeholder = &batch.placeholders[index];
    let written = || placeholder.text(&batch.axes);
    let Some(field) = named_part(&batch.axes[placeholder.axis].source, value, placeholder) else {
        let hint = missing_field_hint(value, &placeholder.path());
        return Err(format!("the field for `{}` is missing; {hint}", written()));
    };
    if matches!(&*field, Value::Text(text) if text.contains('\0')) {
        return Err(format!("`{}` holds a NUL, which only standard input can carry", written()));
    }
    if let CommandTemplate::Script { arithmetic, .. } = &batch.command
        && arithmetic.contains(&index)
        && !is_whole_number(&field.text())
    {
        return Err(format!(
            "`{}` stands in arithmetic, but is not a whole number without leading zeros",
            written()
        ));
    }
    Ok(field)
}

fn missing_field_hint(value: &Value, path: &str) -> String {
    let names = match value {
        Value::Table(fields) => fields.iter().map(|(name, _)| name.as_str()).collect(),
        _ => Vec::new(),
    };
    let listed = if names.is_empty() { "no fields".into() } else { names.join(", ") };
    did_you_mean(path, names, &format!("it has {listed}"))
}

fn named_part<'v>(
    source: &AxisSource,
    value: &'v Value,
    placeholder: &Placeholder,
) -> Option<Cow<'v, Value>> {
    match (source, value, &placeholder.fields[..]) {
        (_, _, []) => Some(Cow::Borrowed(value)),
        (AxisSource::Glob(_), Value::Text(path), [field]) => {
            let path = Path::new(path);
            let part = match field.as_str() {
                "stem" => path.file_stem(),
                "name" => path.file_name(),
                _ => path.parent().map(Path::as_os_str),
            };
            let text = part?.to_str().filter(|part| !part.is_empty()).unwrap_or(".");
            Some(Cow::Owned(Value::Text(text.into())))
        }
        _ => field_of(source, value, &placeholder.path()).map(|(_, field)| Cow::Borrowed(field)),
    }
}
