//! Puts the values of parameters into the text of one task. A value stays text: it is escaped in a
//! glob, reaches a script in a variable, and is never read as a placeholder of a batch.

use std::collections::BTreeMap;

use super::params::Parameters;
use crate::graph::batch::{Piece, Template, Value};
use crate::graph::{Command, UsedParam, escape, normalize};
use crate::load::builder::{
    check_argument_list, check_placeholders_may_stand_in, is_whole_number, reference_variables,
};
use crate::load::diagnostic::Diagnostic;

/// What kind of text a value is put into.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    /// Text in which a batch has its own placeholders too.
    Text,
    /// A path or a glob that the task reads.
    Input,
    /// One that it writes.
    Output,
    /// Text in which a batch has none of its own.
    Fixed,
    /// The same, and a regular expression.
    Regex,
    /// The same, where it says only which items there are. The value is then in no key.
    ItemList,
    ItemGlob,
}

enum Token<'t> {
    Literal(String),
    /// A placeholder of the batch, by what is between its braces.
    OfAxis(&'t str),
    Param(&'t str),
}

pub struct Binder<'p> {
    params: &'p Parameters,
    is_batch: bool,
    /// The text of each parameter that is in the task's key, and the variable of each in its script.
    used: BTreeMap<String, (String, Option<String>)>,
    /// Whether any value has been asked for.
    pub has_bound: bool,
}

/// The parameter that the text between a placeholder's braces names; empty for all of them.
fn param_name(inside: &str) -> Option<&str> {
    let rest = inside.trim().strip_prefix("params")?;
    if rest.is_empty() {
        Some(rest)
    } else {
        rest.strip_prefix('.').filter(|name| !name.is_empty())
    }
}

/// For text that begins after a `{{`: the parameter that it names, and what follows the `}}`.
fn leading_param(text: &str) -> Option<(&str, &str)> {
    let (inside, after) = text.split_once("}}")?;
    Some((param_name(inside)?, after))
}

pub fn has_param(text: &str) -> bool {
    text.split("{{").skip(1).any(|after| leading_param(after).is_some())
}

/// Reads braces as a batch's templates do. With no `axes` only those around a parameter are special.
fn tokens(text: &str, has_axes: bool) -> Vec<Token<'_>> {
    let mut tokens = Vec::new();
    let mut rest = text;
    while let Some((before, mut after)) = rest.split_once("{{") {
        let mut literal = before.to_owned();
        let mut placeholder = None;
        if let Some(inner) = after.strip_prefix("{{") {
            literal += if has_axes || leading_param(inner).is_some() { "{{" } else { "{{{{" };
            after = inner;
        } else {
            if let Some(inner) = after.strip_prefix('{') {
                literal.push('{');
                after = inner;
            }
            if let Some((name, end)) = leading_param(after) {
                (placeholder, after) = (Some(Token::Param(name)), end);
            } else if let Some((inside, end)) = after.split_once("}}").filter(|_| has_axes) {
                (placeholder, after) = (Some(Token::OfAxis(inside)), end);
            } else {
                literal += "{{";
            }
        }
        tokens.push(Token::Literal(literal));
        tokens.extend(placeholder);
        rest = after;
    }
    tokens.push(Token::Literal(rest.to_owned()));
    tokens
}

/// Joins literal text and a batch's placeholders, so that the batch reads them as such again.
#[derive(Default)]
struct Writer {
    has_axes: bool,
    text: String,
    literal: String,
}

impl Writer {
    fn add_placeholder(&mut self, inside: &str) {
        let before = self.take();
        self.text = format!("{before}{{{{{inside}}}}}");
    }

    fn take(&mut self) -> String {
        let literal = std::mem::take(&mut self.literal);
        let literal = if self.has_axes { literal.replace("{{", "{{{{") } else { literal };
        std::mem::take(&mut self.text) + &literal
    }
}

fn variable_name(number: usize) -> String {
    format!("WEAVER_PARAM_{number}")
}

impl<'p> Binder<'p> {
    pub fn new(params: &'p Parameters, is_batch: bool) -> Self {
        Self { params, is_batch, used: BTreeMap::new(), has_bound: false }
    }

    /// A parameter's value, which is not put into the key.
    pub fn value(&mut self, name: &str) -> Result<&'p Value, Diagnostic> {
        self.has_bound = true;
        self.params.get(name)
    }

    fn text_of(&mut self, name: &str, is_in_key: bool) -> Result<String, Diagnostic> {
        let text = self.value(name)?.text().into_owned();
        if text.contains('\0') {
            let message = format!("the parameter `{name}` holds a NUL character");
            return Err(Diagnostic::new(message, "remove it"));
        }
        if is_in_key {
            self.used.entry(name.to_owned()).or_insert_with(|| (text.clone(), None));
        }
        Ok(text)
    }

    pub fn bind(&mut self, text: &str, place: Place) -> Result<String, Diagnostic> {
        if !has_param(text) {
            return Ok(text.to_owned());
        }
        let has_axes = self.is_batch && matches!(place, Place::Text | Place::Input | Place::Output);
        let mut writer = Writer { has_axes, ..Writer::default() };
        for token in tokens(text, has_axes) {
            match token {
                Token::Literal(literal) => writer.literal += &literal,
                Token::OfAxis(inside) => writer.add_placeholder(inside),
                Token::Param(name) => {
                    let is_in_key = !matches!(place, Place::ItemList | Place::ItemGlob);
                    let value = self.text_of(name, is_in_key)?;
                    if place == Place::Output {
                        check_stays_in_place(name, &value, text)?;
                    }
                    writer.literal += &match place {
                        Place::Input | Place::Output | Place::ItemGlob => escape(&value),
                        Place::Regex => regex::escape(&value),
                        Place::Text | Place::Fixed | Place::ItemList => value,
                    };
                }
            }
        }
        Ok(writer.take())
    }

    /// For a value in `deps`, where a parameter that is a list stands for each of its elements.
    pub fn bind_each(&mut self, text: &str) -> Result<Vec<String>, Diagnostic> {
        if let Some((name, "")) = text.strip_prefix("{{").and_then(leading_param)
            && let Value::List(elements) = self.value(name)?
        {
            let literal = |element: &Value| {
                let literal = element.text().into_owned();
                Writer { has_axes: self.is_batch, literal, ..Writer::default() }.take()
            };
            return Ok(elements.iter().map(literal).collect());
        }
        Ok(vec![self.bind(text, Place::Text)?])
    }

    /// `shell` is `None` for the default one.
    pub fn bind_command(
        &mut self,
        command: &Command,
        shell: Option<&[String]>,
    ) -> Result<Command, Diagnostic> {
        match command {
            Command::Shell(script) if has_param(script) => {
                Ok(Command::Shell(self.bind_script(script, shell)?.into()))
            }
            Command::Args(args) if args.iter().any(|arg| has_param(arg)) => {
                check_argument_list(&Vec::from_iter(args.iter().map(|it| self.template(it).0)))?;
                let bound = args.iter().map(|arg| self.bind(arg, Place::Text));
                Ok(Command::Args(bound.collect::<Result<_, _>>()?))
            }
            _ => Ok(command.clone()),
        }
    }

    /// The text with a value for each parameter, and their names, sorted, which those values index.
    fn template<'t>(&self, text: &'t str) -> (Template, Vec<&'t str>) {
        let tokens = tokens(text, self.is_batch);
        let name =
            |token: &Token<'t>| if let Token::Param(name) = token { Some(*name) } else { None };
        let mut names: Vec<&str> = tokens.iter().filter_map(name).collect();
        names.sort_unstable();
        names.dedup();
        let mut writer = Writer { has_axes: self.is_batch, ..Writer::default() };
        let mut pieces = Vec::new();
        for token in tokens {
            match token {
                Token::Literal(literal) => writer.literal += &literal,
                Token::OfAxis(inside) => writer.add_placeholder(inside),
                Token::Param(name) => {
                    let index = names.partition_point(|other| *other < name);
                    pieces.extend([Piece::Text(writer.take()), Piece::Value(index)]);
                }
            }
        }
        pieces.push(Piece::Text(writer.take()));
        (Template(pieces), names)
    }

    fn bind_script(
        &mut self,
        script: &str,
        shell: Option<&[String]>,
    ) -> Result<String, Diagnostic> {
        let (template, names) = self.template(script);
        if !names.is_empty() {
            check_placeholders_may_stand_in(shell)?;
        }
        // A service's `ready` may be a second script, which shares the variables of the first.
        let taken = self.used.values().filter(|(_, variable)| variable.is_some()).count();
        let mut free = (taken..).map(variable_name);
        let known = |name: &str| self.used.get(name).and_then(|(_, variable)| variable.clone());
        let variables =
            Vec::from_iter(names.iter().filter_map(|name| known(name).or_else(|| free.next())));
        let script = reference_variables(&template, |index| variables[index].clone())?;
        for (index, &name) in names.iter().enumerate() {
            let text = self.text_of(name, true)?;
            if script.arithmetic.contains(&index) && !is_whole_number(&text) {
                return Err(Diagnostic::new(
                    format!("the parameter `{name}` stands in arithmetic, but is `{text}`"),
                    "give it a whole number without leading zeros",
                ));
            }
            self.used.insert(name.to_owned(), (text, Some(variables[index].clone())));
        }
        Ok(script.text)
    }

    pub fn into_used(self) -> Vec<UsedParam> {
        let used = self.used.into_iter();
        used.map(|(name, (text, variable))| UsedParam { name, text, variable }).collect()
    }
}

/// Outputs are cleared, so a value must not turn one into a folder above its place.
fn check_stays_in_place(name: &str, value: &str, output: &str) -> Result<(), Diagnostic> {
    let is_whole_name = |segment: &str| {
        segment.strip_prefix("{{").and_then(leading_param).is_some_and(|it| it == (name, ""))
    };
    let mut segments = output.trim_end_matches('/').split('/');
    let loses_name = match value {
        "" => segments.any(is_whole_name),
        _ => normalize(value) == "." && segments.next_back().is_some_and(is_whole_name),
    };
    if loses_name || value.split('/').any(|name| name == "..") {
        return Err(Diagnostic::new(
            format!(
                "the parameter `{name}` is `{value}`, which leads the output `{output}` elsewhere"
            ),
            "give it a value that is not empty and has no `..`",
        ));
    }
    Ok(())
}
