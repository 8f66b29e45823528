//! What is wrong with a graph. Checks name a `Site` in the document, and only when one fails is
//! that site looked up in the file, so a valid graph pays nothing for its error messages.

use std::fmt;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

use super::TaskId;
use super::text::line_at;

/// A way from the top of the document to one value.
#[derive(Clone, Debug, Default)]
pub struct Site(pub Vec<Step>);

#[derive(Clone, Debug)]
pub enum Step {
    Field(String),
    /// The nth entry of a table or a list.
    Nth(usize),
    /// The string in a list that has this text, or spells this path.
    Element(String),
}

impl Site {
    pub fn top(field: &str) -> Self {
        Self::default().field(field)
    }

    pub fn task(id: TaskId) -> Self {
        Self::top("tasks").nth(id.index())
    }

    pub fn field(&self, name: &str) -> Self {
        self.then(Step::Field(name.to_owned()))
    }

    pub fn nth(&self, index: usize) -> Self {
        self.then(Step::Nth(index))
    }

    pub fn element(&self, text: &str) -> Self {
        self.then(Step::Element(text.to_owned()))
    }

    fn then(&self, step: Step) -> Self {
        Self(self.0.iter().cloned().chain([step]).collect())
    }

    pub fn problem(&self, message: impl Into<String>, hint: impl Into<String>) -> Problem {
        Problem { site: self.clone(), message: message.into(), hint: hint.into() }
    }
}

#[derive(Debug)]
pub struct Problem {
    pub site: Site,
    pub message: String,
    pub hint: String,
}

/// A graph that cannot be read or is invalid.
#[derive(Debug)]
pub struct GraphError {
    pub file: String,
    pub message: String,
    pub hint: String,
    excerpt: Option<Box<Excerpt>>,
}

#[derive(Debug)]
struct Excerpt {
    line: usize,
    column: usize,
    /// The line, cut short if it is long.
    text: String,
    span: Range<usize>,
}

impl GraphError {
    pub(super) fn new(file: &str, message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { file: file.to_owned(), message: message.into(), hint: hint.into(), excerpt: None }
    }

    /// Points the error at bytes of the file's text.
    pub(super) fn at(mut self, source: &str, span: Range<usize>) -> Self {
        const CONTEXT: usize = 2000;
        let start = source.floor_char_boundary(span.start.min(source.trim_end().len()));
        let line_start = source[..start].rfind('\n').map_or(0, |newline| newline + 1);
        let line_end = source[start..].find('\n').map_or(source.len(), |newline| start + newline);
        let from = source.floor_char_boundary(start.saturating_sub(CONTEXT).max(line_start));
        let to = source.floor_char_boundary((start + CONTEXT).min(line_end));
        let end = source.ceil_char_boundary(span.end.clamp(start, to));
        self.excerpt = Some(Box::new(Excerpt {
            line: line_at(source, start),
            column: source[line_start..start].chars().count() + 1,
            text: source[from..to].to_owned(),
            span: start - from..end - from,
        }));
        self
    }

    pub fn line(&self) -> Option<usize> {
        self.excerpt.as_ref().map(|excerpt| excerpt.line)
    }

    /// The message with the source line underlined, and the hint.
    pub fn render(&self, color: bool) -> String {
        let renderer = if color { Renderer::styled() } else { Renderer::plain() };
        let hint = Level::HELP.with_name("hint").message(&self.hint);
        let report = match &self.excerpt {
            None => Level::ERROR.primary_title(self.to_string()).element(hint),
            Some(excerpt) => {
                let snippet = Snippet::source(&excerpt.text)
                    .line_start(excerpt.line)
                    .annotation(AnnotationKind::Primary.span(excerpt.span.clone()));
                Level::ERROR.primary_title(self.to_string()).element(snippet).element(hint)
            }
        };
        renderer.render(&[report])
    }
}

impl fmt::Display for GraphError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.excerpt {
            Some(at) => write!(f, "{}:{}:{}: {}", self.file, at.line, at.column, self.message),
            None => write!(f, "{}: {}", self.file, self.message),
        }
    }
}

impl std::error::Error for GraphError {}
