//! Finds a `Site` in the text of a JSON document. Where the way ends early, the last place that
//! was found is the answer.

use std::ops::Range;

use serde_json::value::RawValue;

use crate::graph::batch::Members;
use crate::graph::paths::normalize;
use crate::graph::problem::{Site, Step};

pub fn locate(json: &str, site: &Site) -> Range<usize> {
    let (mut value, mut shown) = (json, &json[..0]);
    for step in &site.0 {
        let children = children(value);
        let text = |raw: &str| serde_json::from_str::<String>(raw).ok();
        let found = match step {
            Step::Nth(index) => children.get(*index),
            Step::Field(name) => {
                children.iter().find(|(key, _)| key.and_then(text).as_ref() == Some(name))
            }
            Step::Element(wanted) => children.iter().find(|(_, value)| {
                // An entry such as `{ git = "src" }` is known by its value.
                let inner = || text(self::children(value).first()?.1);
                text(value).or_else(inner).is_some_and(|text| normalize(&text) == normalize(wanted))
            }),
        };
        let Some(&(key, child)) = found else { break };
        value = child;
        shown = key.filter(|_| child.starts_with(['{', '['])).unwrap_or(child);
    }
    let start = shown.as_ptr().addr() - json.as_ptr().addr();
    start..start + shown.len()
}

/// The keys and values of a table, or the elements of a list, as slices of `value`.
fn children(value: &str) -> Vec<(Option<&str>, &str)> {
    if let Ok(Members::<&RawValue, &RawValue>(members)) = serde_json::from_str(value) {
        return members.into_iter().map(|(key, value)| (Some(key.get()), value.get())).collect();
    }
    let elements: Vec<&RawValue> = serde_json::from_str(value).unwrap_or_default();
    elements.into_iter().map(|element| (None, element.get())).collect()
}
