//! Reads JSON without the losses of `serde_json::Value`: a number keeps its digits, so `3.10` stays
//! `3.10`, and a repeated key is seen, so that it can be refused.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::graph::batch::Value;

pub const MAX_DEPTH: usize = 64;

pub fn parse_value(json: &str) -> Result<Value, String> {
    parse_nested(read::<&RawValue>(json)?, 0)
}

/// For text without quotes: what JSON would take for a number, a boolean or null is one. All else is text.
pub fn bare_value(text: &str) -> Value {
    let is_bare = text.trim() == text && !text.starts_with(['"', '[', '{']);
    match is_bare && serde_json::from_str::<&RawValue>(text).is_ok() {
        true => Value::Literal(text.into()),
        false => Value::Text(text.into()),
    }
}

fn parse_nested(raw: &RawValue, depth: usize) -> Result<Value, String> {
    if depth > MAX_DEPTH {
        return Err(format!("the value is nested more than {MAX_DEPTH} deep"));
    }
    let json = raw.get();
    let inner = |raw: &RawValue| parse_nested(raw, depth + 1);
    match json.as_bytes().first() {
        Some(b'"') => read(json).map(Value::Text),
        Some(b'[') => {
            let elements: Vec<&RawValue> = read(json)?;
            elements.into_iter().map(inner).collect::<Result<_, _>>().map(Value::List)
        }
        Some(b'{') => {
            let members: Members<String, &RawValue> = read(json)?;
            if let Some(key) = members.repeated() {
                return Err(format!("duplicate key `{key}`"));
            }
            let fields = members.0.into_iter().map(|(key, raw)| Ok((key, inner(raw)?)));
            fields.collect::<Result<_, _>>().map(Value::table)
        }
        _ => Ok(Value::Literal(json.to_owned())),
    }
}

/// An error has no line and column: they would count from the start of this value, not of the file.
fn read<'a, T: Deserialize<'a>>(json: &'a str) -> Result<T, String> {
    serde_json::from_str(json).map_err(|error| {
        let message = error.to_string();
        message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause).to_owned()
    })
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
                let mut members = Vec::new();
                while let Some(member) = map.next_entry()? {
                    members.push(member);
                }
                Ok(Members(members))
            }
        }

        deserializer.deserialize_map(Collect(PhantomData))
    }
}
