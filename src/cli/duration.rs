//! Parses the value of a flag that takes a time, such as `--grace`.

use crate::graph::Span;

/// A time as in a graph file, such as `90s`, or a bare number of seconds.
pub fn seconds_or_span(text: &str) -> Result<Span, String> {
    text.parse().or_else(|error| format!("{text}s").parse().map_err(|_| error))
}
