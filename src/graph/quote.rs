//! Text as a graph file would have it, for a line that weaver tells a person to paste.

/// A string that is valid in both TOML and JSON.
pub fn quoted(text: &str) -> String {
    // JSON allows this one control character as it is, and TOML does not.
    serde_json::Value::from(text).to_string().replace('\x7f', "\\u007f")
}
