//! How a task names items of a batch, as `build[pkg=app]` in `deps` does.

use super::template::Template;
use super::value::Value;
use crate::graph::task_id::TaskId;

/// The items of a batch that have these values. An axis that is left out may have any.
#[derive(Clone)]
pub struct Selector {
    pub batch: TaskId,
    /// By the name of the axis, sorted. For an axis with an `id`, the value is the id.
    pub values: Vec<(String, Value)>,
}

/// An entry of a batch's `deps` that names other items for each of its own.
pub struct SelectorTemplate {
    pub batch: TaskId,
    /// By the name of the axis, sorted.
    pub values: Vec<(String, Template)>,
    /// As written.
    pub text: String,
}

/// An item of a batch that has been expanded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ItemRef {
    pub batch: TaskId,
    pub position: u32,
}

impl Selector {
    /// As a graph would write it.
    pub fn text(&self, batch_name: &str) -> String {
        let values = self.values.iter().map(|(axis, value)| format!("{axis}={}", value.text()));
        format!("{batch_name}[{}]", values.collect::<Vec<_>>().join(","))
    }
}

/// The `axis=value` pairs between the brackets that follow a batch's name, sorted by axis. A comma
/// in a placeholder separates nothing.
pub fn split_selector(brackets: &str) -> Option<Vec<(&str, &str)>> {
    let inside = brackets.strip_prefix('[')?.strip_suffix(']')?;
    let mut depth = 0;
    let is_separator = |c: char| {
        depth += i32::from(c == '{') - i32::from(c == '}');
        c == ',' && depth <= 0
    };
    let mut pairs = Vec::new();
    for pair in inside.split(is_separator) {
        let (axis, value) = pair.split_once('=')?;
        pairs.push((axis.trim(), value));
    }
    pairs.sort_unstable();
    Some(pairs)
}
