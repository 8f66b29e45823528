//! Rewrites TOML as the JSON that means the same. Numbers keep their digits, so `3.10` in `env`
//! is still `3.10`.

use std::fmt::Write;
use std::ops::Range;

use hashbrown::HashSet;
use toml::de::{DeTable, DeValue, Error};

/// The parser's tree takes some 25 times the memory of its text, so it is given about this much at once.
const SECTION: usize = 256 << 10;

/// No graph has so many top-level keys, and each is searched for one by one.
const MAX_KEYS: usize = 16;

pub fn rewrite(text: &str) -> Result<String, Error> {
    if text.len() > SECTION
        && let Some(json) = in_sections(text, SECTION)
    {
        return Ok(json);
    }
    write_whole(text, None)
}

fn write_whole(text: &str, map: Option<&mut SourceMap>) -> Result<String, Error> {
    let mut writer = Writer { json: String::with_capacity(text.len() + text.len() / 8), map };
    writer.table(DeTable::parse(text)?.get_ref());
    Ok(writer.json)
}

/// Leads from an offset in the JSON back to the TOML. It is made only when there is an error to show.
pub struct SourceMap(Vec<Mapping>);

/// One key or value.
struct Mapping {
    json_start: usize,
    toml_span: Range<usize>,
}

impl SourceMap {
    pub fn of(toml: &str) -> Result<Self, Error> {
        let mut map = Self(Vec::new());
        write_whole(toml, Some(&mut map))?;
        Ok(map)
    }

    pub fn toml_span(&self, json_offset: usize) -> Range<usize> {
        let after = self.0.partition_point(|mapping| mapping.json_start <= json_offset);
        self.0[..after].last().map_or(0..0, |mapping| mapping.toml_span.clone())
    }
}

/// The same JSON, from a text that is cut before some of its tasks. `None` if a section does not parse
/// by itself, as when a cut fell inside a string, or adds to a table that another has begun.
fn in_sections(mut text: &str, size: usize) -> Option<String> {
    // The top-level keys, each with its JSON so far.
    let mut members: Vec<(String, String)> = Vec::new();
    let mut task_names = HashSet::new();
    while !text.is_empty() {
        let (section, rest) = text.split_at(next_task(text, size).unwrap_or(text.len()));
        text = rest;
        for (key, value) in DeTable::parse(section).ok()?.get_ref() {
            let is_tasks = key.get_ref() == "tasks";
            if is_tasks && !is_extensible(section, key.span()) {
                return None;
            }
            if is_tasks && let Some(tasks) = value.get_ref().as_table() {
                for name in tasks.keys() {
                    if !task_names.insert(name.get_ref().to_string()) {
                        return None;
                    }
                }
            }
            let mut writer = Writer { json: String::new(), map: None };
            writer.value(value.get_ref());
            match members.iter().position(|(known, _)| known == key.get_ref()) {
                Some(at) if is_tasks => append(&mut members[at].1, &writer.json)?,
                None if members.len() <= MAX_KEYS => {
                    members.push((key.get_ref().to_string(), writer.json));
                }
                _ => return None,
            }
        }
    }
    let mut writer = Writer { json: "{".into(), map: None };
    for (number, (key, json)) in members.into_iter().enumerate() {
        writer.comma_unless_first(number);
        writer.string(&key);
        writer.json.extend([":", &json]);
    }
    Some(writer.json + "}")
}

/// Whether the section makes `tasks` by headers such as `[tasks.a]` or `[[tasks]]` alone. After an
/// inline value or `[tasks]` itself, TOML forbids some of what another section could add.
fn is_extensible(section: &str, key: Range<usize>) -> bool {
    let line = section[..key.end].rsplit('\n').next().unwrap_or_default();
    matches!(line, "[[tasks" | "[tasks") && !section.lines().any(is_bare_header)
}

/// Joins two JSON objects or two arrays. `None` if they differ in kind, or one is empty.
fn append(json: &mut String, more: &str) -> Option<()> {
    if json.len() <= 2 || more.len() <= 2 || json.as_bytes()[0] != more.as_bytes()[0] {
        return None;
    }
    json.pop();
    json.extend([",", &more[1..]]);
    Some(())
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

struct Writer<'a> {
    json: String,
    map: Option<&'a mut SourceMap>,
}

// The recursion is bounded by the TOML parser's own limit on nesting.
impl Writer<'_> {
    fn table(&mut self, table: &DeTable) {
        self.json.push('{');
        for (number, (key, value)) in table.iter().enumerate() {
            self.comma_unless_first(number);
            self.map_to(key.span());
            self.string(key.get_ref());
            self.json.push(':');
            self.map_to(value.span());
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
                    self.comma_unless_first(number);
                    self.map_to(element.span());
                    self.value(element.get_ref());
                }
                self.json.push(']');
            }
            DeValue::String(text) => self.string(text),
            DeValue::Boolean(value) => _ = write!(self.json, "{value}"),
            DeValue::Datetime(value) => self.string(&value.to_string()),
            // JSON has no `nan` or `inf`.
            DeValue::Float(value) if value.as_str().contains('n') => self.string(value.as_str()),
            DeValue::Float(value) => self.json.push_str(value.as_str().trim_start_matches('+')),
            DeValue::Integer(value) => match i128::from_str_radix(value.as_str(), value.radix()) {
                Ok(number) => _ = write!(self.json, "{number}"),
                Err(_) => self.string(&value.to_string()),
            },
        }
    }

    fn comma_unless_first(&mut self, number: usize) {
        if number > 0 {
            self.json.push(',');
        }
    }

    /// Records where in the TOML the next key or value comes from.
    fn map_to(&mut self, toml_span: Range<usize>) {
        if let Some(map) = &mut self.map {
            map.0.push(Mapping { json_start: self.json.len(), toml_span });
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
                assert_eq!(Some(json), rewrite(&text).ok());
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
