//! An axis's part of an item's name, such as `seed=3`. It has no `,`, `[` or `]` in its value, so the
//! labels can be read back from a name.

use std::fmt::Write;

use crate::digest::Digest;
use crate::graph::batch::{Axis, Value};

/// The most bytes of a value that are shown whole. A package's name may have 214.
const LENGTH: usize = 48;
const ID_LENGTH: usize = 214;

/// `axis=value` for a short plain value. Anything else is abridged, and gets a digest that keeps
/// it apart from the others. For an axis with an `id`, `value` is the id.
pub fn label(axis: &Axis, value: &Value) -> String {
    let plain = |c: char| !c.is_control() && !",[]".contains(c);
    let shown = match value {
        Value::Table(fields) => {
            let named = ["id", "name"].into_iter().find_map(|name| value.get(name));
            named.or(fields.first().map(|(_, value)| value)).map(Value::text).unwrap_or_default()
        }
        _ => value.text(),
    };
    let most = if axis.id.is_some() { ID_LENGTH } else { LENGTH };
    let mut label = format!("{}=", axis.name);
    if !matches!(value, Value::Table(_)) && shown.len() <= most && shown.chars().all(plain) {
        return label + &shown;
    }
    label.extend(shown.chars().map(|c| if plain(c) { c } else { '_' }).take(LENGTH / 2));
    let _ = write!(label, "~{:.8}", Digest::of(value.to_string()));
    label
}

/// The labels in the name of an item of this batch, sorted by axis.
pub fn labels_in<'n>(item: &'n str, batch: &str) -> impl Iterator<Item = &'n str> + use<'n> {
    let brackets = item.get(batch.len() + 1..).and_then(|rest| rest.rsplit_once(']'));
    brackets.map_or("", |(inside, _)| inside).split(',')
}
