//! One value of one axis, validated and put into the forms that its items need. That is done once
//! for each value, however many items it is part of.

use std::borrow::Cow;
use std::fmt::Write;
use std::path::Path;

use crate::digest::Digest;
use crate::graph::batch::{AxisSource, Batch, CommandTemplate, Placeholder, Value, quoted};
use crate::graph::{PathId, Paths, did_you_mean};
use crate::load::item_file::{Row, find_column};
use crate::load::limits::MAX_LINE;

pub struct AxisValue {
    /// Its part of an item's line: `"axis":value`.
    pub member: String,
    /// Its part of an item's name: `axis=value`.
    pub label: String,
    /// By placeholder; empty for those of other axes.
    pub texts: Vec<String>,
    /// The file that a glob matched, which its item reads whether or not that is declared.
    pub file: Option<PathId>,
}

impl AxisValue {
    pub fn new(batch: &Batch, paths: &Paths, axis: usize, row: &Row) -> Result<Self, String> {
        let own = &batch.axes[axis];
        let with_origin = |cause: String| match (&own.source, row.line) {
            (AxisSource::File(path, _), Some(line)) => format!("{path}:{line}: {cause}"),
            _ => format!("the value {} of `{}`: {cause}", row.value, own.name),
        };
        let mut texts = vec![String::new(); batch.placeholders.len()];
        for (index, placeholder) in batch.placeholders.iter().enumerate() {
            if placeholder.axis == axis {
                texts[index] = placeholder_text(batch, index, &row.value).map_err(with_origin)?;
            }
        }
        let member = format!("{}:{}", quoted(&own.name), row.value);
        if member.len() as u64 > MAX_LINE.0 {
            return Err(with_origin(format!("the item is larger than the limit of {MAX_LINE}")));
        }
        let path = row.value.text();
        let is_file = matches!(own.source, AxisSource::Glob(_)) && Path::new(&*path).is_file();
        let file = is_file.then(|| paths.intern(path.as_bytes()));
        Ok(Self { member, label: label(&own.name, &row.value), texts, file })
    }
}

/// What the batch's placeholder with this index stands for, if its axis has this value.
fn placeholder_text(batch: &Batch, index: usize, value: &Value) -> Result<String, String> {
    let placeholder = &batch.placeholders[index];
    let written = || placeholder.text(&batch.axes);
    let Some(text) = field_text(&batch.axes[placeholder.axis].source, value, placeholder) else {
        let hint = missing_field_hint(value, placeholder);
        return Err(format!("the field for `{}` is missing; {hint}", written()));
    };
    if text.contains('\0') {
        return Err(format!("`{}` holds a NUL, which only standard input can carry", written()));
    }
    if let CommandTemplate::Script { arithmetic, .. } = &batch.command
        && arithmetic.contains(&index)
        && !text.parse::<i64>().is_ok_and(|number| number.to_string() == text)
    {
        return Err(format!(
            "`{}` stands in arithmetic, but is not a whole number without leading zeros",
            written()
        ));
    }
    Ok(text.into_owned())
}

fn missing_field_hint(value: &Value, placeholder: &Placeholder) -> String {
    let names = match value {
        Value::Table(fields) => fields.iter().map(|(name, _)| name.as_str()).collect(),
        _ => Vec::new(),
    };
    let listed = if names.is_empty() { "no fields".into() } else { names.join(", ") };
    did_you_mean(&placeholder.fields.join("."), names, &format!("it has {listed}"))
}

fn field_text<'a>(
    source: &AxisSource,
    value: &'a Value,
    placeholder: &Placeholder,
) -> Option<Cow<'a, str>> {
    if let (AxisSource::Glob(_), Value::Text(path), [field]) =
        (source, value, &placeholder.fields[..])
    {
        let path = Path::new(path);
        let part = match field.as_str() {
            "stem" => path.file_stem(),
            "name" => path.file_name(),
            _ => path.parent().map(Path::as_os_str),
        };
        return Some(part?.to_str().filter(|part| !part.is_empty()).unwrap_or(".").into());
    }
    // A column may have a dot in its name.
    let name = placeholder.fields.join(".");
    let whole = value.get(&name).filter(|_| !placeholder.fields.is_empty());
    let in_other_case = || match (source, value) {
        (AxisSource::File(..), Value::Table(fields)) => {
            value.get(find_column(fields.iter().map(|(name, _)| name.as_str()), &name)?)
        }
        _ => None,
    };
    whole
        .or_else(|| placeholder.fields.iter().try_fold(value, |value, name| value.get(name)))
        .or_else(in_other_case)
        .map(Value::text)
}

/// `axis=value` for a short plain value. Anything else is abridged, and gets a digest that keeps
/// it apart from the others.
fn label(axis: &str, value: &Value) -> String {
    const LENGTH: usize = 48;
    let plain = |c: char| !c.is_control() && !",[]".contains(c);
    let shown = match value {
        Value::Table(fields) => {
            let named = ["id", "name"].into_iter().find_map(|name| value.get(name));
            named.or(fields.first().map(|(_, value)| value)).map(Value::text).unwrap_or_default()
        }
        _ => value.text(),
    };
    let mut label = format!("{axis}=");
    if !matches!(value, Value::Table(_)) && shown.len() <= LENGTH && shown.chars().all(plain) {
        return label + &shown;
    }
    label.extend(shown.chars().map(|c| if plain(c) { c } else { '_' }).take(LENGTH / 2));
    let _ = write!(label, "~{:.8}", Digest::of(value.to_string()));
    label
}
