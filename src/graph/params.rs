//! Parameters. A task has their values filled in when the graph is loaded, and keeps what the graph
//! hash needs to leave those values out.

use super::batch::Value;
use super::command::Command;
use super::nearest::nearest;
use crate::digest::Digest;

/// What a task takes from the graph's parameters.
#[derive(Debug)]
pub struct TaskParams {
    /// Those that are in its key, sorted by name. One that only lists a batch's items is not.
    pub used: Vec<UsedParam>,
    /// The command with its placeholders.
    pub written_command: Option<Command>,
    /// The digest of every field that may have a parameter in it, as written.
    pub written: Digest,
}

#[derive(Debug)]
pub struct UsedParam {
    /// Such as `train.lr`.
    pub name: String,
    pub text: String,
    /// The variable by which the task's script refers to it.
    pub variable: Option<String>,
}

/// What to try in place of a path that `values` lacks.
pub fn missing_path_hint(values: &Value, path: &str) -> String {
    const LISTED: usize = 12;
    let paths = values.paths();
    let suffix = format!(".{path}");
    let inner = || paths.iter().map(String::as_str).find(|it| it.ends_with(&suffix));
    // Most paths begin like their table's, so a likeness counts only among the names of that table.
    let (table, name) = path.rsplit_once('.').unwrap_or(("", path));
    let (prefix, known) = match values.at(table) {
        Some(inner @ Value::Table(_)) => (format!("{table}."), inner.paths()),
        _ => (String::new(), paths.clone()),
    };
    let typed = if prefix.is_empty() { path } else { name };
    if let Some(inner) = inner() {
        format!("did you mean `{inner}`?")
    } else if let Some(like) = nearest(typed, known.iter().map(String::as_str)) {
        format!("did you mean `{prefix}{like}`?")
    } else if known.is_empty() {
        "there are none".into()
    } else {
        let listed: Vec<_> = known.iter().take(LISTED).map(|it| format!("{prefix}{it}")).collect();
        let more = if known.len() > LISTED { ", …" } else { "" };
        format!("the choices are {}{more}", listed.join(", "))
    }
}
