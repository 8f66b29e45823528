//! The value of an axis. Text is never retyped and a number keeps its digits. Tables are sorted by
//! key, so equal values are equal however they were written.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

const MAX_DEPTH: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Text(String),
    /// A number, `true`, `false` or `null`, as written.
    Literal(String),
    List(Vec<Value>),
    Table(Vec<(String, Value)>),
}

impl Value {
    pub fn parse(json: &str) -> Result<Self, String> {
        Self::nested(read::<&RawValue>(json)?.get(), 0)
    }

    fn nested(json: &str, depth: usize) -> Result<Self, String> {
        let inner = |raw: &RawValue| Self::nested(raw.get(), depth + 1);
        match json.as_bytes().first() {
            _ if depth > MAX_DEPTH => {
                Err(format!("the value is nested more than {MAX_DEPTH} deep"))
            }
            Some(b'"') => read(json).map(Self::Text),
            Some(b'[') => read::<Vec<_>>(json)?
                .into_iter()
                .map(inner)
                .collect::<Result<_, _>>()
                .map(Self::List),
            Some(b'{') => {
                let members: Members<String, &RawValue> = read(json)?;
                if let Some(key) = members.repeated() {
                    return Err(format!("duplicate key `{key}`"));
                }
                let fields = members.0.into_iter().map(|(key, raw)| Ok((key, inner(raw)?)));
                fields.collect::<Result<_, _>>().map(Self::table)
            }
            _ => Ok(Self::Literal(json.to_owned())),
        }
    }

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

    /// What a placeholder stands for: the text of a string, the JSON of anything else.
    pub fn text(&self) -> Cow<'_, str> {
        match self {
            Self::Text(text) | Self::Literal(text) => text.into(),
            Self::List(_) | Self::Table(_) => self.to_string().into(),
        }
    }
}

fn read<'a, T: Deserialize<'a>>(json: &'a str) -> Result<T, String> {
    serde_json::from_str(json).map_err(|error| {
        let message = error.to_string();
        message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause).to_owned()
    })
}

pub fn quoted(text: &str) -> String {
    serde_json::to_string(text).unwrap_or_default()
}

/// Compact JSON.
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

/// The members of a JSON object in their order, with repeated keys kept.
pub struct Members<K, V>(pub Vec<(K, V)>);

impl<V> Members<String, V> {
    pub fn repeated(&self) -> Option<&str> {
        let mut seen = hashbrown::HashSet::with_capacity(self.0.len());
        self.0.iter().map(|(key, _)| key.as_str()).find(|key| !seen.insert(*key))
    }
}

impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Deserialize<'de> for Members<K, V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Collect<K, V>(PhantomData<(K, V)>);

        impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Visitor<'de> for Collect<K, V> {
            type Value = Members<K, V>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a table")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose())
                    .collect::<Result<_, _>>()
                    .map(Members)
            }
        }

        deserializer.deserialize_map(Collect(PhantomData))
    }
}
