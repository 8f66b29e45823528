//! Fills the entries of a batch's `deps` that name items with the values of one of its own.

use super::axis_value::AxisValue;
use crate::graph::batch::{Batch, Selector, Template, Value};

/// `by_axis` has one value of each axis. A placeholder that is a list gives a selector for each element.
pub fn selectors_of(batch: &Batch, by_axis: &[&AxisValue]) -> Box<[Selector]> {
    let mut selectors = Vec::new();
    for written in &batch.item_deps {
        let mut variants = vec![Vec::new()];
        for (axis, template) in &written.values {
            let values = values_of(batch, by_axis, template);
            let longer = |start: &Vec<(String, Value)>| {
                let with = |value: &Value| [&start[..], &[(axis.clone(), value.clone())]].concat();
                Vec::from_iter(values.iter().map(with))
            };
            variants = variants.iter().flat_map(longer).collect();
        }
        selectors
            .extend(variants.into_iter().map(|values| Selector { batch: written.batch, values }));
    }
    selectors.into()
}

/// An empty cell, or null, names no item.
fn values_of(batch: &Batch, by_axis: &[&AxisValue], template: &Template) -> Vec<Value> {
    let of_axis = |placeholder: usize| by_axis[batch.placeholders[placeholder].axis];
    let whole = template.only_placeholder().and_then(|it| of_axis(it).fields[it].as_ref());
    match whole {
        Some(Value::List(elements)) => elements.clone(),
        Some(Value::Text(text)) if text.is_empty() => Vec::new(),
        Some(Value::Literal(text)) if text == "null" => Vec::new(),
        Some(value) => vec![value.clone()],
        None => vec![Value::Text(template.fill(|it| &of_axis(it).texts[it]))],
    }
}
