//! What a task runs: a script for a shell, or a program with its arguments.

use std::borrow::Cow;
use std::sync::Arc;

const POSIX_SHELLS: [&str; 7] = ["sh", "bash", "dash", "zsh", "ksh", "ash", "mksh"];

#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    Shell(Arc<str>),
    Args(Arc<[String]>),
}

impl Command {
    /// The command on one line, for people.
    pub fn text(&self) -> Cow<'_, str> {
        match self {
            Self::Shell(script) => Cow::Borrowed(script),
            Self::Args(args) => serde_json::to_string(args).unwrap_or_default().into(),
        }
    }
}

/// Whether a task's `shell` runs its script in a POSIX shell. `None` is the default one.
pub fn runs_posix_shell(shell: Option<&[String]>) -> bool {
    shell.is_none_or(|shell| shell.iter().any(|word| is_posix_shell(word)))
}

/// `program` is a name such as `bash`, or a path such as `/bin/sh`.
pub fn is_posix_shell(program: &str) -> bool {
    POSIX_SHELLS.contains(&program.rsplit('/').next().unwrap_or(program))
}
