//! Builds the argument list that runs a task's command. It is the same locally and on an executor.

use std::borrow::Cow;

use crate::graph::{Command, Task, is_posix_shell};

/// Linux passes at most 128 KiB in one argument.
const MAX_ARGUMENT_LEN: usize = 120 << 10;

/// The program and its arguments; empty for a task without a command.
pub fn arguments(task: &Task) -> Vec<Cow<'_, str>> {
    let options = &task.options;
    let of_command =
        |command| arguments_of(command, options.shell.as_deref(), options.argument_words());
    task.command.as_ref().map_or(Vec::new(), of_command)
}

/// `shell` is `None` for the default one.
pub fn arguments_of<'a>(
    command: &'a Command,
    shell: Option<&'a [String]>,
    given: &'a [String],
) -> Vec<Cow<'a, str>> {
    let given = given.iter().map(Cow::from);
    let script = match command {
        Command::Args(own) => return own.iter().map(Cow::from).chain(given).collect(),
        Command::Shell(script) => &**script,
    };
    let mut arguments: Vec<Cow<str>> = match shell {
        None => ["sh", "-e", "-c"].map(Cow::from).into(),
        Some(shell) => shell.iter().map(Cow::from).collect(),
    };
    match arguments.iter().rfind(|word| is_posix_shell(word)).cloned() {
        Some(shell) if script.len() > MAX_ARGUMENT_LEN => {
            push_long_script(&mut arguments, script, shell);
        }
        // To such a shell, the word after the script is `$0`.
        Some(shell) if given.len() > 0 => arguments.extend([script.into(), shell]),
        _ => arguments.push(script.into()),
    }
    arguments.extend(given);
    arguments
}

/// Passes a script that is too long for one argument in several, which the shell joins again with
/// `eval "shift 2; ${1}${2}"`. The script sees the usual `$0`, and in `$@` only what is added later.
fn push_long_script<'a>(arguments: &mut Vec<Cow<'a, str>>, script: &'a str, shell: Cow<'a, str>) {
    let mut chunks = Vec::new();
    let mut rest = script;
    while !rest.is_empty() {
        let (chunk, after) = rest.split_at(rest.floor_char_boundary(MAX_ARGUMENT_LEN));
        chunks.push(Cow::from(chunk));
        rest = after;
    }
    let joined: String = (1..=chunks.len()).map(|number| format!("${{{number}}}")).collect();
    arguments.push(format!("eval \"shift {}; {joined}\"", chunks.len()).into());
    arguments.push(shell);
    arguments.extend(chunks);
}
