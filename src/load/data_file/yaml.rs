//! Builds a value from the events of a YAML parser. A scalar keeps the text that was written, so `no`
//! is `no` and `1.10` is `1.10`. Anchors, aliases and `<<` merges are resolved.

use std::ops::Range;

use hashbrown::{HashMap, HashSet};
use saphyr_parser::{Event, Marker, Parser, ScalarStyle, Tag};

use crate::graph::batch::Value;
use crate::load::diagnostic::Diagnostic;
use crate::load::json::{MAX_DEPTH, bare_value};
use crate::load::text::lookalike_in;

/// The most bytes that anchors and aliases may copy. A few lines of them can stand for gigabytes.
const MAX_COPIED: usize = 128 << 20;

const TAGS: [&str; 7] = ["str", "int", "float", "bool", "null", "seq", "map"];

#[derive(Debug)]
pub struct YamlError {
    pub span: Range<usize>,
    pub diagnostic: Diagnostic,
}

/// A value with what copying it would cost.
#[derive(Clone)]
struct Node {
    value: Value,
    bytes: usize,
    depth: usize,
}

/// A list or a table whose end has not come yet.
struct Open {
    /// 0 for none.
    anchor: usize,
    bytes: usize,
    depth: usize,
    content: Content,
}

enum Content {
    List(Vec<Value>),
    Table(OpenTable),
}

#[derive(Default)]
struct OpenTable {
    fields: Vec<(String, Value)>,
    names: HashSet<String>,
    /// The fields that `<<` brings, those that win first.
    merged: Vec<(String, Value)>,
    /// The key whose value comes next.
    key: Option<Key>,
}

enum Key {
    Name(String),
    Merge,
}

#[derive(Default)]
struct Builder {
    open: Vec<Open>,
    anchors: HashMap<usize, Node>,
    copied: usize,
    document: Option<Value>,
}

/// A file with no document is `null`.
pub fn parse_yaml(text: &str) -> Result<Value, YamlError> {
    let error = |at: &Marker, diagnostic| {
        let line_start: usize =
            text.split_inclusive('\n').take(at.line().saturating_sub(1)).map(str::len).sum();
        let column = text[line_start..].char_indices().nth(at.col());
        let start = column.map_or(text.len(), |(offset, _)| line_start + offset);
        YamlError { span: start..start + 1, diagnostic }
    };
    let mut builder = Builder::default();
    for parsed in Parser::new_from_str(text) {
        let (event, span) = parsed.map_err(|cause| {
            let line = |number: usize| text.lines().nth(number.wrapping_sub(1)).unwrap_or_default();
            // A key that is not followed by a real space runs on, and fails in the next line.
            let before = cause.marker().line().saturating_sub(1);
            let at = match lookalike_in(line(before)) {
                Some(_) => Marker::new(0, before, 0),
                None => *cause.marker(),
            };
            error(&at, syntax_error(cause.info(), line(at.line())))
        })?;
        builder.take(event).map_err(|diagnostic| error(&span.start, diagnostic))?;
    }
    Ok(builder.document.unwrap_or_else(null))
}

fn syntax_error(cause: &str, line: &str) -> Diagnostic {
    if line.trim_start_matches(' ').starts_with('\t') {
        return Diagnostic::new("invalid YAML: this line is indented with a tab", "use spaces");
    }
    if let Some(lookalike) = lookalike_in(line) {
        let hint = "type the line again with plain spaces and straight quotes";
        return Diagnostic::new(format!("invalid YAML: this line has {lookalike}"), hint);
    }
    let hint = if cause.contains("anchor") {
        "an `&anchor` must come before its `*alias`; put quotes around text that begins with `*`"
    } else {
        "check the indentation, and put quotes around text that has `: ` or begins with a symbol"
    };
    Diagnostic::new(format!("invalid YAML: {cause}"), hint)
}

fn null() -> Value {
    Value::Literal("null".into())
}

fn scalar(text: &str, style: ScalarStyle, tag: Option<&Tag>) -> Value {
    match text {
        _ if style != ScalarStyle::Plain || tag.is_some_and(|tag| tag.suffix == "str") => {
            Value::Text(text.into())
        }
        "" | "~" => null(),
        _ => bare_value(text),
    }
}

fn check_tag(tag: Option<&Tag>) -> Result<(), Diagnostic> {
    match tag {
        Some(tag) if !(tag.is_yaml_core_schema() && TAGS.contains(&&*tag.suffix)) => {
            let mark = if tag.is_yaml_core_schema() { "!!" } else { "!" };
            Err(Diagnostic::new(
                format!("the tag `{mark}{}` has a meaning only to another program", tag.suffix),
                "write the plain value, or put quotes around text that begins with `!`",
            ))
        }
        _ => Ok(()),
    }
}

fn too_deep() -> Diagnostic {
    Diagnostic::new(format!("the value is nested more than {MAX_DEPTH} deep"), "flatten it")
}

impl Builder {
    fn take(&mut self, event: Event) -> Result<(), Diagnostic> {
        match event {
            Event::Scalar(text, style, anchor, tag) => {
                check_tag(tag.as_deref())?;
                let value = scalar(&text, style, tag.as_deref());
                let node = Node { value, bytes: size_of::<Value>() + text.len(), depth: 0 };
                self.add(node, anchor, text == "<<" && style == ScalarStyle::Plain)
            }
            Event::Alias(anchor) => {
                let node = self.anchors.get(&anchor).cloned().ok_or_else(|| {
                    Diagnostic::new("this alias lies inside the value that it names", "remove it")
                })?;
                self.count_copy(&node)?;
                self.add(node, 0, false)
            }
            Event::SequenceStart(anchor, tag) => {
                self.begin(anchor, tag.as_deref(), Content::List(Vec::new()))
            }
            Event::MappingStart(anchor, tag) => {
                self.begin(anchor, tag.as_deref(), Content::Table(OpenTable::default()))
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let Some(Open { anchor, bytes, depth, content }) = self.open.pop() else {
                    return Ok(());
                };
                let value = match content {
                    Content::List(elements) => Value::List(elements),
                    Content::Table(table) => table.finish(),
                };
                self.add(Node { value, bytes, depth }, anchor, false)
            }
            _ => Ok(()),
        }
    }

    fn begin(
        &mut self,
        anchor: usize,
        tag: Option<&Tag>,
        content: Content,
    ) -> Result<(), Diagnostic> {
        check_tag(tag)?;
        self.check_is_first_document()?;
        if self.open.len() == MAX_DEPTH {
            return Err(too_deep());
        }
        self.open.push(Open { anchor, bytes: size_of::<Value>(), depth: 1, content });
        Ok(())
    }

    fn check_is_first_document(&self) -> Result<(), Diagnostic> {
        if self.document.is_some() {
            let hint = "remove the `---` above, or move what follows it to another file";
            return Err(Diagnostic::new("a second YAML document begins here", hint));
        }
        Ok(())
    }

    fn count_copy(&mut self, node: &Node) -> Result<(), Diagnostic> {
        self.copied += node.bytes;
        if self.copied > MAX_COPIED {
            let message = format!("the aliases stand for more than {} MiB", MAX_COPIED >> 20);
            return Err(Diagnostic::new(message, "repeat less"));
        }
        Ok(())
    }

    fn add(&mut self, node: Node, anchor: usize, is_merge_key: bool) -> Result<(), Diagnostic> {
        if node.depth + self.open.len() > MAX_DEPTH {
            return Err(too_deep());
        }
        if anchor != 0 {
            self.count_copy(&node)?;
            self.anchors.insert(anchor, node.clone());
        }
        let Some(parent) = self.open.last_mut() else {
            // An empty document, as after a last `---`, is none.
            if node.value != null() {
                self.check_is_first_document()?;
                self.document = Some(node.value);
            }
            return Ok(());
        };
        parent.bytes += node.bytes;
        parent.depth = parent.depth.max(node.depth + 1);
        match &mut parent.content {
            Content::List(elements) => elements.push(node.value),
            Content::Table(table) => table.add(node.value, is_merge_key)?,
        }
        Ok(())
    }
}

impl OpenTable {
    /// Takes a key and its value by turns.
    fn add(&mut self, value: Value, is_merge_key: bool) -> Result<(), Diagnostic> {
        match (self.key.take(), value) {
            (None, _) if is_merge_key => self.key = Some(Key::Merge),
            (None, Value::Text(name) | Value::Literal(name)) => {
                if !self.names.insert(name.clone()) {
                    let message = format!("duplicate key `{name}`");
                    return Err(Diagnostic::new(message, "rename or remove one of the two"));
                }
                self.key = Some(Key::Name(name));
            }
            (None, _) => {
                let hint = "put quotes around text that begins with `{` or `[`";
                return Err(Diagnostic::new("this key is a list or a table", hint));
            }
            (Some(Key::Name(name)), value) => self.fields.push((name, value)),
            (Some(Key::Merge), value) => {
                let tables = if let Value::List(tables) = value { tables } else { vec![value] };
                for table in tables {
                    let Value::Table(fields) = table else {
                        let hint = "write it like `<<: *defaults`";
                        return Err(Diagnostic::new("`<<` takes a table, or a list of them", hint));
                    };
                    self.merged.extend(fields);
                }
            }
        }
        Ok(())
    }

    fn finish(mut self) -> Value {
        let merged = self.merged.into_iter().filter(|(name, _)| self.names.insert(name.clone()));
        self.fields.extend(merged);
        Value::table(self.fields)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::value::RawValue;

    use super::*;
    use crate::fuzz;

    fn json(yaml: &str) -> String {
        parse_yaml(yaml).map_or_else(|error| error.diagnostic.message, |value| value.to_string())
    }

    #[test]
    fn scalars_keep_their_text() {
        assert_eq!(
            json(
                "[1e-3, 1.10, no, 007, 0x1F, .5, 1_000, True, true, '1', !!str 2, ~, 12:30, 2024-01-02]"
            ),
            r#"[1e-3,1.10,"no","007","0x1F",".5","1_000","True",true,"1","2",null,"12:30","2024-01-02"]"#
        );
    }

    #[test]
    fn own_keys_win_over_merged_ones_and_the_first_merge_over_later_ones() {
        let yaml = "a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc:\n  x: 3\n  <<: [*a, *b]\n";
        assert!(json(yaml).ends_with(r#""c":{"x":3,"y":1,"z":2}}"#), "{}", json(yaml));
    }

    #[test]
    fn aliases_cannot_exhaust_the_memory_or_the_stack() {
        let level =
            |n: usize, times| format!("l{n}: &l{n} [{}]\n", format!("*l{},", n - 1).repeat(times));
        let levels = |count, times| (1..count).map(|n| level(n, times)).collect::<String>();
        assert!(json(&format!("l0: &l0 x\n{}", levels(12, 9))).contains("aliases stand for more"));
        assert!(json(&format!("l0: &l0 x\n{}", levels(99, 1))).contains("nested more than"));
        assert!(json("a: &a [*a]").contains("inside the value"));
    }

    #[test]
    fn any_text_is_an_error_within_it_or_a_value_that_is_json() {
        const PIECES: &[&str] = &[
            "a", "é", ": ", "\n", "  ", "- ", "&x ", "*x", "<<", "[", "]", "{", "}", ",", "'",
            "\"", "1e3", "---", "!", "? ", "|", "#", "\t",
        ];
        fuzz::check(2000, fuzz::text_of(PIECES, 14), |text| match parse_yaml(&text) {
            Ok(value) => _ = serde_json::from_str::<&RawValue>(&value.to_string()).unwrap(),
            Err(error) => assert!(text.is_char_boundary(error.span.start)),
        });
    }
}
