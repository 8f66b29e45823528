//! What ends `weaver ninja` early, and how it says things: each line begins with `ninja:`.

use std::io::{self, Write};

use crate::cli::error::CliError;
use crate::engine::EngineError;
use crate::load::ninja::ManifestError;

pub enum NinjaError {
    /// With the exit code 1.
    Message(String),
    /// All that there is to say has been said. It has the exit code.
    Exit(u8),
}

impl NinjaError {
    pub fn error(message: impl std::fmt::Display) -> Self {
        Self::Message(format!("error: {message}"))
    }

    /// Ninja's word for a mistake on the command line.
    pub fn fatal(message: impl std::fmt::Display) -> Self {
        Self::Message(format!("fatal: {message}"))
    }

    /// Prints a text that was asked for, such as a list of options.
    pub fn after_printing(text: &str, exit_code: u8) -> Self {
        let _ = io::stdout().write_all(text.as_bytes());
        Self::Exit(exit_code)
    }

    /// Returns the exit code.
    pub fn report(self) -> u8 {
        match self {
            Self::Message(message) => {
                let _ = writeln!(io::stderr(), "ninja: {message}");
                1
            }
            Self::Exit(code) => code,
        }
    }

    fn with_hint(message: impl std::fmt::Display, hint: Option<String>) -> Self {
        Self::error(hint.map_or_else(|| message.to_string(), |hint| format!("{message}; {hint}")))
    }
}

pub fn say(message: impl std::fmt::Display) {
    let _ = writeln!(io::stdout(), "ninja: {message}");
}

pub fn warn(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "ninja: warning: {message}");
}

/// `, did you mean '…'?`, or nothing.
pub fn suggestion<'a>(typed: &str, names: impl IntoIterator<Item = &'a str>) -> String {
    crate::graph::nearest(typed, names)
        .map_or(String::new(), |like| format!(", did you mean '{like}'?"))
}

impl From<ManifestError> for NinjaError {
    fn from(error: ManifestError) -> Self {
        Self::error(error)
    }
}

impl From<lexopt::Error> for NinjaError {
    fn from(error: lexopt::Error) -> Self {
        Self::fatal(format!("{error}; -h lists the options"))
    }
}

impl From<EngineError> for NinjaError {
    fn from(error: EngineError) -> Self {
        Self::with_hint(&error, error.hint())
    }
}

impl From<io::Error> for NinjaError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::Exit(0),
            _ => EngineError::from(error).into(),
        }
    }
}

impl From<CliError> for NinjaError {
    fn from(error: CliError) -> Self {
        match error {
            CliError::Graph(error) => Self::error(error),
            CliError::Engine(error) => error.into(),
            CliError::Command { message, hint, .. } => Self::with_hint(message, hint),
            CliError::StdoutClosed => Self::Exit(0),
        }
    }
}
