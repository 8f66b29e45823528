//! One graph file: its text, the JSON that means the same, and the way from a place in that JSON back
//! to a line of the text.

use std::ops::Range;
use std::path::Path;

use super::saved::WORTH_SAVING;
use super::schema::GraphSchema;
use super::site::SiteError;
use super::task_limit::{excess_in_json, excess_in_toml, too_many_tasks};
use crate::digest::Digest;
use crate::graph::Size;
use crate::load::consulted;
use crate::load::diagnostic::Diagnostic;
use crate::load::error::LoadError;
use crate::load::from_toml::{self, SourceMap};
use crate::load::syntax;
use crate::load::text::{self, TextError};

const MAX_SIZE: Size = Size(256 << 20);

pub struct Document {
    /// Relative to the workspace, which is the current folder, or absolute.
    pub name: String,
    pub text: String,
    /// `None` if the text is JSON itself.
    rewritten: Option<String>,
    /// The text is the JSON that an earlier run has saved, which may lack tasks.
    pub is_saved: bool,
    /// Of the file's bytes, if it is worth saving.
    pub digest_if_large: Option<Digest>,
}

impl Document {
    pub fn of_saved(name: &str, json: String) -> Self {
        consulted::note_file(name);
        Self {
            name: name.to_owned(),
            text: json,
            rewritten: None,
            is_saved: true,
            digest_if_large: None,
        }
    }

    pub fn read(name: &str) -> Result<Self, LoadError> {
        consulted::note_file(name);
        let mut digest_if_large = None;
        let text = text::read_bytes(Path::new(name), MAX_SIZE).and_then(|bytes| {
            digest_if_large = (bytes.len() >= WORTH_SAVING).then(|| Digest::of(&bytes));
            text::decode(bytes, None)
        });
        let text = text.map_err(|error| {
            let mut unreadable = LoadError::unreadable(name, &error);
            if let TextError::TooLarge(_) = error {
                unreadable.hint = "use a batch (`foreach`) in place of many similar tasks".into();
            }
            unreadable
        })?;
        let extension = Path::new(name).extension().unwrap_or_default().to_ascii_lowercase();
        let is_json = match extension.to_str() {
            Some("json") => true,
            Some("toml") => false,
            Some("yaml" | "yml") => return Err(LoadError::new(name, syntax::yaml())),
            _ => text.trim_start().starts_with('{'),
        };
        let past_limit = |span| LoadError::new(name, too_many_tasks()).at(&text, span);
        if is_json && let Some(span) = excess_in_json(&text) {
            return Err(past_limit(span));
        }
        let rewrite = || {
            excess_in_toml(&text).map(past_limit).map_or(Ok(()), Err)?;
            from_toml::rewrite(&text).map_err(|error| {
                let span = error.span().unwrap_or_default();
                LoadError::new(name, syntax::toml(&text, &error)).at(&text, span)
            })
        };
        let rewritten = if is_json { None } else { Some(rewrite()?) };
        Ok(Self { name: name.to_owned(), text, rewritten, is_saved: false, digest_if_large })
    }

    pub fn json(&self) -> &str {
        self.rewritten.as_ref().unwrap_or(&self.text)
    }

    pub fn schema(&self) -> Result<GraphSchema<'_>, LoadError> {
        let json = self.json();
        let schema: GraphSchema = serde_json::from_str(json).map_err(|error| {
            let span = syntax::json_span(json, &error);
            self.error_at(span.clone(), syntax::json(json, &error, span.start))
        })?;
        if schema.tasks.is_none() && schema.include.is_none() {
            let hint = "add a task, as in `[tasks.build]`, or `include` a file that has some";
            return Err(self.error_at(0..0, Diagnostic::new("missing field `tasks`", hint)));
        }
        Ok(schema)
    }

    pub fn error(&self, error: SiteError) -> LoadError {
        self.error_at(error.site.locate(self.json()), error.diagnostic)
    }

    /// `span` is in the JSON. For a TOML file, it is mapped back to the TOML.
    fn error_at(&self, mut span: Range<usize>, diagnostic: Diagnostic) -> LoadError {
        if self.rewritten.is_some()
            && let Ok(map) = SourceMap::of(&self.text)
        {
            span = map.toml_span(span.start);
        }
        LoadError::new(&self.name, diagnostic).at(&self.text, span)
    }
}
