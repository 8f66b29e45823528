//! A graph's parameters: those that it writes or its file holds, with the values of `--set` in their
//! places. It remembers which are asked for, so that a setting with no effect can be reported.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use super::document::Document;
use super::schema::Params;
use super::site::Site;
use crate::graph::batch::Value;
use crate::graph::{missing_path_hint, normalize};
use crate::load::consulted;
use crate::load::data_file::{self, parse_yaml};
use crate::load::diagnostic::Diagnostic;
use crate::load::error::LoadError;
use crate::load::json::bare_value;

/// What `--set` gives: values as they were typed, by the name of the parameter.
pub type Settings = BTreeMap<String, String>;

pub struct Parameters {
    /// A table.
    pub values: Value,
    pub file: Option<String>,
    asked_for: RefCell<BTreeSet<String>>,
}

impl Parameters {
    /// `None` if the graph has no `params`.
    pub fn read(
        top: &Document,
        written: Option<Params>,
        settings: &Settings,
    ) -> Result<Option<Self>, LoadError> {
        let at_field = |diagnostic| top.error(Site::top("params").with(diagnostic));
        let (mut values, file) = match written {
            Some(Params::Table(values)) => (values, None),
            Some(Params::File(file)) if !consulted::exists(&file) => {
                let message = format!("the parameter file `{file}` does not exist");
                return Err(at_field(Diagnostic::new(
                    message,
                    "its path starts from the workspace",
                )));
            }
            Some(Params::File(file)) => (read_table(&file)?, Some(normalize(&file).into_owned())),
            None => {
                let Some(name) = settings.keys().next() else { return Ok(None) };
                let message = format!("--set {name}: the graph has no `params`");
                let hint = "declare the parameter with its default under `[params]`";
                return Err(LoadError::new(&top.name, Diagnostic::new(message, hint)));
            }
        };
        for (name, text) in settings {
            set(&mut values, name, text).map_err(|Diagnostic { message, hint }| {
                let diagnostic = Diagnostic::new(format!("--set {name}: {message}"), hint);
                LoadError::new(file.as_ref().unwrap_or(&top.name), diagnostic)
            })?;
        }
        Ok(Some(Self { values, file, asked_for: RefCell::default() }))
    }

    /// The empty name is the whole table.
    pub fn get(&self, name: &str) -> Result<&Value, Diagnostic> {
        self.asked_for.borrow_mut().insert(name.to_owned());
        if name.is_empty() {
            return Ok(&self.values);
        }
        self.values.at(name).ok_or_else(|| unknown(&self.values, name))
    }

    /// Whether a task uses the parameter, a part of it, or a table that holds it.
    pub fn is_used(&self, name: &str) -> bool {
        self.asked_for.borrow().iter().any(|asked| overlap(asked, name))
    }
}

/// Whether one of two parameters is the other, or a table that holds it.
pub fn overlap(first: &str, second: &str) -> bool {
    let holds = |outer: &str, inner: &str| {
        let rest = inner.strip_prefix(outer);
        outer.is_empty() || rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    };
    holds(first, second) || holds(second, first)
}

fn read_table(file: &str) -> Result<Value, LoadError> {
    match data_file::read(file)? {
        table @ Value::Table(_) => Ok(table),
        Value::Literal(empty) if empty == "null" => Ok(Value::Table(Vec::new())),
        _ => {
            let hint = "give each parameter a name, as in `seed: 1`; YAML needs the space";
            Err(LoadError::new(file, Diagnostic::new("the parameters are not a table", hint)))
        }
    }
}

fn unknown(values: &Value, name: &str) -> Diagnostic {
    let hint = match name.strip_prefix("params.").filter(|rest| values.at(rest).is_some()) {
        Some(rest) => format!("did you mean `{rest}`?"),
        None => missing_path_hint(values, name),
    };
    Diagnostic::new(format!("there is no parameter `{name}`"), hint)
}

/// The new value is of the old one's kind. Only a list or a table is parsed; all else stays as typed.
fn set(values: &mut Value, name: &str, text: &str) -> Result<(), Diagnostic> {
    let Some(value) = values.at_mut(name) else { return Err(unknown(values, name)) };
    *value = match &*value {
        Value::Text(_) => Value::Text(text.into()),
        Value::Literal(_) => bare_value(text),
        Value::List(_) => {
            let Ok(list @ Value::List(_)) = parse_yaml(text) else {
                let hint = format!("write it like --set '{name}=[1, 2]'");
                return Err(Diagnostic::new("it is a list", hint));
            };
            list
        }
        Value::Table(fields) => {
            let Ok(table @ Value::Table(_)) = parse_yaml(text) else {
                let field = fields.first().map_or("FIELD", |(field, _)| field);
                let hint = format!("set one of its fields, as in --set {name}.{field}=VALUE");
                return Err(Diagnostic::new("it is a table", hint));
            };
            table
        }
    };
    Ok(())
}
