//! The argument list that runs a task's command, the same here and on an executor.

use std::borrow::Cow;

use crate::graph::batch::is_posix_shell;
use crate::graph::{Command, Task};

/// Linux passes at most 128 KiB in one argument.
const LONGEST_ARGUMENT: usize = 120 << 10;

pub fn arguments(task: &Task) -> Vec<Cow<'_, str>> {
    let script = match &task.command {
        None => return Vec::new(),
        Some(Command::Args(arguments)) => return arguments.iter().map(Cow::from).collect(),
        Some(Command::Shell(script)) => &**script,
    };
    let mut arguments: Vec<Cow<str>> = match &task.options.shell {
        None => ["sh", "-e", "-c"].map(Cow::from).into(),
        Some(shell) => shell.iter().map(Cow::from).collect(),
    };
    let posix_shell = || arguments.iter().rfind(|word| is_posix_shell(word)).cloned();
    let Some(shell) = (script.len() > LONGEST_ARGUMENT).then(posix_shell).flatten() else {
        arguments.push(script.into());
        return arguments;
    };
    // The shell joins the pieces again. The script sees the `$0` and the empty `$@` that it would have.
    let (mut pieces, mut rest) = (Vec::new(), script);
    while !rest.is_empty() {
        let (piece, after) = rest.split_at(rest.floor_char_boundary(LONGEST_ARGUMENT));
        pieces.push(Cow::from(piece));
        rest = after;
    }
    let joined: String = (1..=pieces.len()).map(|number| format!("${{{number}}}")).collect();
    arguments.extend([format!("eval \"set --; {joined}\"").into(), shell]);
    arguments.extend(pieces);
    arguments
}
