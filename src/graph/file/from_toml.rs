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

/// The parser's tree takes some 25 times the memory of its text, so it is given about this much at once.
const SECTION: usize = 256 << 10;

pub fn rewrite(text: &str, places: Option<&mut Places>) -> Result<String, toml::de::Error> {
    if let Some(json) =
        (places.is_none() && text.len() > SECTION).then(|| in_sections(text, SECTION)).flatten()
    {
        return Ok(json);
    }
    let mut writer = Writer { json: String::with_capacity(text.len() + text.len() / 8), places };
    writer.table(DeTable::parse(text)?.get_ref());
    Ok(writer.json)
}

/// The same JSON, from a text that is cut before some of its tasks. `None` if a section does not parse
/// by itself, as when a cut fell inside a string, or says more of what another has begun.
fn in_sections(mut text: &str, size: usize) -> Option<String> {
    let (mut members, mut names) = (Vec::<(String, String)>::new(), hashbrown::HashSet::new());
    while !text.is_empty() {
        let (section, rest) = text.split_at(next_task(text, size).unwrap_or(text.len()));
        text = rest;
        for (key, value) in DeTable::parse(section).ok()?.get_ref() {
            let (key_span, key) = (key.span(), key.get_ref());
            let mut writer = Writer { json: String::new(), places: None };
            writer.value(value.get_ref());
            if let Some(tasks) = value.get_ref().as_table().filter(|_| key == "tasks") {
                tasks.keys().all(|name| names.insert(name.get_ref().to_string())).then_some(())?;
            }
            let is_open = |json: &String| {
                key == "tasks"
                    && json.len() > 2
                    && writer.json.len() > 2
                    && json.as_bytes()[0] == writer.json.as_bytes()[0]
            };
            // Inline values and `[tasks]` itself are closed to some of what could follow.
            let header = section[..key_span.end].rsplit('\n').next().unwrap_or_default();
            let is_of_header = header == "[[tasks" || header == "[tasks";
            (key != "tasks" || (is_of_header && !section.lines().any(is_bare_header)))
                .then_some(())?;
            let members_seen = members.len();
            match members.iter_mut().find(|(known, _)| known == key) {
                // No graph has so many, and each is searched for.
                None if members_seen > 16 => return None,
                None => members.push((key.to_string(), writer.json)),
                Some((_, json)) if is_open(json) => {
                    json.replace_range(json.len() - 1.., &format!(",{}", &writer.json[1..]))
                }
                Some(_) => return None,
            }
        }
    }
    let mut writer = Writer { json: "{".into(), places: None };
    for (number, (key, json)) in members.into_iter().enumerate() {
        writer.begin(number, 0..0);
        writer.string(&key);
        writer.json.extend([":", &json]);
    }
    Some(writer.json + "}")
}

fn is_bare_header(line: &str) -> bool {
    let name = line.trim_start().strip_prefix('[').and_then(|rest| rest.split_once(']'));
    name.is_some_and(|(name, _)| name.trim().trim_matches(['"', '\'']) == "tasks")
}

/// The first line after `from` that looks like the header of a whole task.
fn next_task(text: &str, from: usize) -> Option<usize> {
    let lines = memchr::memmem::find_iter(text.as_bytes().get(from..)?, b"\n[");
    lines.map(|at| from + at + 1).find(|&at| {
        let line = text[at..].lines().next().unwrap_or_default().trim_end();
        let is_one_name = |name: &str| !name.contains('.') || name.ends_with("\"]");
        line == "[[tasks]]" || line.strip_prefix("[tasks.").is_some_and(is_one_name)
    })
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

#[cfg(test)]
mod tests {
    use super::*;

    static PIECES: [&str; 16] = [
        "[tasks.a]\nrun = 'x'\n",
        "[tasks.b]\n",
        "[tasks.c]\nn = 1.50\n",
        "[tasks.\"d.e\"]\n",
        "[tasks.a.env]\nA = 1\n",
        "[tasks.f]\nrun = '''\n[tasks.g]\n'''\n",
        "[[tasks]]\nname = 'a'\n",
        "[tasks.env]\nA = 1\n",
        "[pools]\ngpu = 1\n",
        "[[edges]]\nfrom = 'a'\n",
        "default = 'a'\n",
        "tasks = { h = {} }\n",
        "tasks = [{ name = 'i' }]\n",
        "tasks.j.run = 'x'\n",
        "[tasks]\nk.run = 'x'\n",
        "[tasks] # é\n",
    ];

    #[test]
    fn fuzz_sections_give_what_the_whole_does() {
        crate::fuzz::check(3000, (crate::fuzz::text_of(&PIECES, 5), 0..40usize), |(text, size)| {
            if let Some(json) = in_sections(&text, size) {
                assert_eq!(Some(json), rewrite(&text, None).ok());
            }
        });
    }

    #[test]
    fn a_plain_list_of_tasks_is_cut() {
        assert_eq!(next_task(&PIECES[..3].concat(), 0), Some(PIECES[0].len()));
        assert!(
            in_sections(&[PIECES[0], PIECES[4], PIECES[1], PIECES[8], PIECES[3]].concat(), 0)
                .is_some()
        );
    }
}
