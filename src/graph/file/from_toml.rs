//! Rewrites TOML as the JSON that means the same. Numbers keep their digits, so `3.10` in `env`
//! is still `3.10`.

use std::fmt::Write;
use std::ops::Range;

use toml::de::{DeTable, DeValue};

/// Where each key and value of the JSON begins, with its span in the TOML.
#[derive(Default)]
pub struct Places(Vec<(usize, Range<usize>)>);

impl Places {
    pub fn source_of(&self, offset: usize) -> Range<usize> {
        let after = self.0.partition_point(|(start, _)| *start <= offset);
        after.checked_sub(1).map_or(0..0, |at| self.0[at].1.clone())
    }
}

struct Writer<'a> {
    json: String,
    places: Option<&'a mut Places>,
}

pub fn rewrite(text: &str, places: Option<&mut Places>) -> Result<String, toml::de::Error> {
    let mut writer = Writer { json: String::with_capacity(text.len() + text.len() / 8), places };
    writer.table(DeTable::parse(text)?.get_ref());
    Ok(writer.json)
}

// The recursion is bounded by the TOML parser's own limit on nesting.
impl Writer<'_> {
    fn table(&mut self, table: &DeTable) {
        self.json.push('{');
        for (number, (key, value)) in table.iter().enumerate() {
            self.begin(number, key.span());
            self.string(key.get_ref());
            self.json.push(':');
            self.begin(0, value.span());
            self.value(value.get_ref());
        }
        self.json.push('}');
    }

    fn value(&mut self, value: &DeValue) {
        match value {
            DeValue::Table(table) => self.table(table),
            DeValue::Array(array) => {
                self.json.push('[');
                for (number, element) in array.iter().enumerate() {
                    self.begin(number, element.span());
                    self.value(element.get_ref());
                }
                self.json.push(']');
            }
            DeValue::String(text) => self.string(text),
            DeValue::Boolean(value) => _ = write!(self.json, "{value}"),
            DeValue::Datetime(value) => self.string(&value.to_string()),
            DeValue::Float(value) if value.as_str().contains('n') => self.string(value.as_str()),
            DeValue::Float(value) => self.json.push_str(value.as_str().trim_start_matches('+')),
            DeValue::Integer(value) => match i128::from_str_radix(value.as_str(), value.radix()) {
                Ok(number) => _ = write!(self.json, "{number}"),
                Err(_) => self.string(&value.to_string()),
            },
        }
    }

    fn begin(&mut self, number: usize, span: Range<usize>) {
        if number > 0 {
            self.json.push(',');
        }
        if let Some(places) = &mut self.places {
            places.0.push((self.json.len(), span));
        }
    }

    fn string(&mut self, text: &str) {
        self.json.push_str(&serde_json::to_string(text).unwrap_or_default());
    }
}
