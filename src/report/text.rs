//! Colours, columns and escaping. Users' text, such as a task's name or a line of its log, may hold
//! anything, so it is escaped before it is shown.

use std::borrow::Cow;
use std::fmt::Display;
use std::time::Duration;

use console::{Style, measure_text_width};

use crate::escapes::plain_line;
use crate::graph::Span;
use crate::runs::Outcome;

/// The text with its control characters spelled out, so that it stays on its line and cannot drive
/// the terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    text.chars()
        .map(|c| if c.is_control() { c.escape_debug().to_string() } else { c.to_string() })
        .collect()
}

/// A line of a task's log without its escapes and tabs, and [`printable`].
pub fn plain_log_line(line: &str) -> String {
    printable(&plain_line(line.as_bytes()).replace('\t', "    ")).into_owned()
}

pub fn escape_html(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// The text as one word of a shell command.
pub fn shell_word(text: &str) -> Cow<'_, str> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-./:,+@%=".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''")).into()
    }
}

pub fn millis(millis: u64) -> Span {
    Span(Duration::from_millis(millis))
}

/// Rows in aligned columns.
pub fn table(rows: &[Vec<String>]) -> String {
    /// A cell that is wider than this sticks out, and does not widen its column.
    const WIDEST: usize = 60;
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for row in rows {
        for (cell, width) in row.iter().zip(&mut widths) {
            let cell_width = measure_text_width(cell);
            if cell_width <= WIDEST {
                *width = cell_width.max(*width);
            }
        }
    }
    let mut text = String::new();
    for row in rows {
        let mut line = String::new();
        for (cell, width) in row.iter().zip(&widths) {
            let padding = width.saturating_sub(measure_text_width(cell));
            line += &format!("{cell}{:padding$}  ", "");
        }
        text += line.trim_end();
        text.push('\n');
    }
    text
}

/// Colours, if they are wanted.
#[derive(Clone, Copy)]
pub struct Paint(pub bool);

impl Paint {
    fn with(self, style: Style, text: impl Display) -> String {
        style.force_styling(self.0).apply_to(text).to_string()
    }

    pub fn good(self, text: impl Display) -> String {
        self.with(Style::new().green(), text)
    }

    pub fn bad(self, text: impl Display) -> String {
        self.with(Style::new().red().bold(), text)
    }

    pub fn notice(self, text: impl Display) -> String {
        self.with(Style::new().yellow(), text)
    }

    pub fn calm(self, text: impl Display) -> String {
        self.with(Style::new().cyan(), text)
    }

    pub fn dim(self, text: impl Display) -> String {
        self.with(Style::new().dim(), text)
    }

    pub fn outcome(self, outcome: Outcome, text: impl Display) -> String {
        match outcome {
            Outcome::Executed => self.good(text),
            Outcome::Restored | Outcome::Reused => self.calm(text),
            Outcome::UpToDate | Outcome::Skipped => self.dim(text),
            Outcome::Interrupted => self.notice(text),
            Outcome::Failed => self.bad(text),
        }
    }
}
