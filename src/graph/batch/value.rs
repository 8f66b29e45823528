//! The value of an axis. Text is never retyped and a number keeps its digits. Tables are sorted by
//! key, so equal values are equal however they were written.

use std::borrow::Cow;
use std::fmt;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Text(String),
    /// A number, `true`, `false` or `null`, as written.
    Literal(String),
    List(Vec<Value>),
    Table(Vec<(String, Value)>),
}

impl Value {
    pub fn table(mut fields: Vec<(String, Value)>) -> Self {
        fields.sort_by(|a, b| a.0.cmp(&b.0));
        Self::Table(fields)
    }

    /// A field of a table, or an element of a list by its number.
    pub fn get(&self, name: &str) -> Option<&Self> {
        match self {
            Self::Table(fields) => {
                fields.iter().find(|(key, _)| key == name).map(|(_, value)| value)
            }
            Self::List(elements) => elements.get(name.parse::<usize>().ok()?),
            Self::Text(_) | Self::Literal(_) => None,
        }
    }

    /// The value at a path such as `train.lr`. A name may have dots of its own.
    pub fn at(&self, path: &str) -> Option<&Self> {
        let mut splits = path.match_indices('.').map(|(dot, _)| (&path[..dot], &path[dot + 1..]));
        self.get(path).or_else(|| splits.find_map(|(name, rest)| self.get(name)?.at(rest)))
    }

    /// The same value as [`Self::at`] finds.
    pub fn at_mut(&mut self, path: &str) -> Option<&mut Self> {
        if self.get(path).is_some() {
            return self.get_mut(path);
        }
        let mut splits = path.match_indices('.').map(|(dot, _)| (&path[..dot], &path[dot + 1..]));
        let leads_there = |(name, rest): &(&str, &str)| {
            self.get(name).is_some_and(|inner| inner.at(rest).is_some())
        };
        let (name, rest) = splits.find(leads_there)?;
        self.get_mut(name)?.at_mut(rest)
    }

    fn get_mut(&mut self, name: &str) -> Option<&mut Self> {
        match self {
            Self::Table(fields) => {
                fields.iter_mut().find(|(key, _)| key == name).map(|(_, value)| value)
            }
            Self::List(elements) => elements.get_mut(name.parse::<usize>().ok()?),
            Self::Text(_) | Self::Literal(_) => None,
        }
    }

    /// The path of each field of a table, and of those of the tables in it.
    pub fn paths(&self) -> Vec<String> {
        let Self::Table(fields) = self else { return Vec::new() };
        let mut paths = Vec::new();
        for (name, value) in fields {
            paths.push(name.clone());
            paths.extend(value.paths().into_iter().map(|inner| format!("{name}.{inner}")));
        }
        paths
    }

    /// What a placeholder stands for: the text of a string, the canonical form of anything else.
    pub fn text(&self) -> Cow<'_, str> {
        match self {
            Self::Text(text) | Self::Literal(text) => text.into(),
            Self::List(_) | Self::Table(_) => self.to_string().into(),
        }
    }
}

/// A string as it stands in the canonical form of a value.
pub fn quoted(text: &str) -> String {
    serde_json::to_string(text).unwrap_or_default()
}

/// The canonical form, as in `{"id":1,"tags":["a"]}`. It is part of the graph hash and of items' keys.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let comma = |number: usize| if number == 0 { "" } else { "," };
        match self {
            Self::Text(text) => f.write_str(&quoted(text)),
            Self::Literal(text) => f.write_str(text),
            Self::List(elements) => {
                f.write_str("[")?;
                for (number, element) in elements.iter().enumerate() {
                    write!(f, "{}{element}", comma(number))?;
                }
                f.write_str("]")
            }
            Self::Table(fields) => {
                f.write_str("{")?;
                for (number, (key, value)) in fields.iter().enumerate() {
                    write!(f, "{}{}:{value}", comma(number), quoted(key))?;
                }
                f.write_str("}")
            }
        }
    }
}
