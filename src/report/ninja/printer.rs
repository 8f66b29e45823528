//! Standard output of a build. On a terminal each status line takes the place of the last. While a
//! command has the console, all else is held back.

use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;

use console::AnsiCodeIterator;
use regex::bytes::Regex;

pub(super) struct Printer {
    /// Status lines overwrite each other.
    pub overwrites: bool,
    pub has_color: bool,
    is_at_line_start: bool,
    held: Option<Held>,
}

#[derive(Default)]
struct Held {
    output: Vec<u8>,
    /// The latest. It is shown only if output follows it, or nothing does.
    status: Option<Vec<u8>>,
}

impl Printer {
    /// Whole command lines are not cut to fit, so they cannot be overwritten.
    pub fn new(shows_commands: bool) -> Self {
        let is_smart = io::stdout().is_terminal()
            && std::env::var_os("TERM").is_some_and(|term| term != "dumb");
        Self {
            overwrites: is_smart && !shows_commands,
            has_color: is_smart || std::env::var_os("CLICOLOR_FORCE").is_some_and(|it| it != "0"),
            is_at_line_start: true,
            held: None,
        }
    }

    pub fn status(&mut self, line: Vec<u8>) {
        if let Some(held) = &mut self.held {
            held.status = Some(line);
        } else if self.overwrites {
            let columns =
                rustix::termios::tcgetwinsize(io::stdout()).map_or(0, |size| size.ws_col.into());
            write(
                format!("\r{}\x1b[K", elided(&String::from_utf8_lossy(&line), columns)).as_bytes(),
            );
            self.is_at_line_start = false;
        } else {
            write(&[&line[..], b"\n"].concat());
        }
    }

    /// Starts a new line first, if the last is unfinished.
    pub fn text(&mut self, text: &[u8]) {
        let line_break: &[u8] = if self.is_at_line_start { b"" } else { b"\n" };
        self.is_at_line_start = text.is_empty() || text.ends_with(b"\n");
        match &mut self.held {
            None => write(&[line_break, text].concat()),
            Some(Held { output, status }) => {
                output.extend(
                    status.take().into_iter().flat_map(|line| line.into_iter().chain(*b"\n")),
                );
                output.extend([line_break, text].concat());
            }
        }
    }

    /// Compilers are told to colour their output always, since it goes to a pipe.
    pub fn command_output(&mut self, output: &[u8]) {
        static ESCAPE: LazyLock<Option<Regex>> =
            LazyLock::new(|| Regex::new(r"(?-u)\x1b(\[[^a-zA-Z]*[a-zA-Z]?)?").ok());
        match (!self.has_color && output.contains(&0x1b)).then(|| ESCAPE.as_ref()).flatten() {
            Some(escape) => self.text(&escape.replace_all(output, b"")),
            None if output.is_empty() => {}
            None => self.text(output),
        }
    }

    /// For a message, which goes to standard error.
    pub fn message(&mut self, line: &str) {
        if self.overwrites && self.held.is_none() {
            self.text(b"");
        }
        let _ = writeln!(io::stderr(), "{line}");
    }

    pub fn hold_back(&mut self) {
        self.text(b"");
        self.held = Some(Held::default());
    }

    pub fn release(&mut self) {
        let Some(Held { output, status }) = self.held.take() else { return };
        write(&output);
        if let Some(line) = status {
            self.status(line);
        }
    }
}

/// A build goes on when its reader has gone away.
fn write(bytes: &[u8]) {
    let mut stdout = io::stdout().lock();
    let _ = stdout.write_all(bytes).and_then(|()| stdout.flush());
}

/// With `...` in place of its middle if it is wider than `columns`, unless that is 0. Colours are kept.
fn elided(line: &str, columns: usize) -> String {
    let visible = || {
        AnsiCodeIterator::new(line)
            .filter(|(_, is_code)| !is_code)
            .map(|(text, _)| text.chars().count())
    };
    let width: usize = visible().sum();
    if columns == 0 || width <= columns {
        return line.to_owned();
    }
    let dots = columns.min(3);
    let before = (columns - dots) / 2;
    let gap = before..width - (columns - dots - before);
    let mut elided = String::new();
    let mut column = 0;
    for (text, is_code) in AnsiCodeIterator::new(line) {
        for character in text.chars() {
            if !is_code && column == gap.start {
                elided += &".".repeat(dots);
            }
            if is_code || !gap.contains(&column) {
                elided.push(character);
            }
            column += usize::from(!is_code);
        }
    }
    elided
}

#[cfg(test)]
mod tests {
    use super::elided;

    #[test]
    fn a_long_line_loses_its_middle_and_keeps_its_colours() {
        assert_eq!(elided("0123456789", 10), "0123456789");
        assert_eq!(elided("0123456789", 8), "01...789");
        assert_eq!(elided("0123456789", 2), "..");
        assert_eq!(elided("\x1b[32m01234\x1b[0m5678é", 7), "\x1b[32m01...\x1b[0m8é");
    }
}
