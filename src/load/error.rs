//! The error that a front end returns: a message and a hint, with the line of the file that they
//! are about.

use std::fmt;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

use super::diagnostic::Diagnostic;
use super::text::{TextError, line_at};

/// A graph that cannot be read or is invalid.
#[derive(Debug)]
pub struct LoadError {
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

impl LoadError {
    pub(super) fn new(file: &str, Diagnostic { message, hint }: Diagnostic) -> Self {
        Self { file: file.to_owned(), message, hint, excerpt: None }
    }

    pub(super) fn unreadable(file: &str, error: &TextError) -> Self {
        let hint = match error {
            TextError::Io(_) => "check the path and its permissions",
            TextError::TooLarge(_) => "split it",
            _ => "save the file as UTF-8",
        };
        let place = error.line().map_or(file.to_owned(), |line| format!("{file}:{line}"));
        Self::new(&place, Diagnostic::new(error.to_string(), hint))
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

impl fmt::Display for LoadError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.excerpt {
            Some(at) => write!(f, "{}:{}:{}: {}", self.file, at.line, at.column, self.message),
            None => write!(f, "{}: {}", self.file, self.message),
        }
    }
}

impl std::error::Error for LoadError {}
