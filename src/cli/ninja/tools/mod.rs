//! Ninja's `-t` tools. None takes the build folder's lock, because generators call them from inside a
//! running build. What they print is parsed by other programs, so it has Ninja's form.

mod call;
mod clean;
mod commands;
mod deps;
mod dot;
mod inputs;
mod listings;
mod log;

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};

use self::call::Call;
use super::error::{NinjaError, suggestion};
use super::options::Options;

type Tool = fn(&mut Call) -> Result<(), NinjaError>;

/// Each with its arguments and what it does.
const TOOLS: [(&str, &str, &str, Tool); 15] = [
    (
        "clean",
        "[-g] [-r] [TARGET or RULE...]",
        "remove outputs; -g those of generators too; -r by rule",
        clean::clean,
    ),
    (
        "cleandead",
        "",
        "remove the outputs of edges that the manifest no longer has",
        clean::clean_dead,
    ),
    (
        "commands",
        "[-s] [TARGET...]",
        "print the commands that build the targets; -s only the last",
        commands::commands,
    ),
    (
        "compdb",
        "[-x] [RULE...]",
        "print a compilation database; -x with response files expanded",
        commands::compdb,
    ),
    (
        "compdb-targets",
        "[-x] TARGET...",
        "print one for what the targets need",
        commands::compdb_of_targets,
    ),
    ("deps", "[TARGET...]", "print the files that each command said that it read", deps::deps),
    ("graph", "[TARGET...]", "print the graph for Graphviz", dot::graph),
    (
        "inputs",
        "[-0] [-E] [-d] [TARGET...]",
        "print all that the targets need; -E unquoted; -d in order",
        inputs::inputs,
    ),
    (
        "missingdeps",
        "[TARGET...]",
        "find generated files that an edge reads without waiting for",
        deps::missing,
    ),
    (
        "multi-inputs",
        "[-0] [-d DELIMITER] [TARGET...]",
        "print what each target needs, beside its name",
        inputs::of_each,
    ),
    ("query", "TARGET...", "print the edges on both sides of a path", listings::query),
    ("recompact", "", "leave one line for each output in .ninja_log", log::recompact),
    ("restat", "[OUTPUT...]", "update the outputs' times in .ninja_log", log::restat),
    ("rules", "[-d]", "print the rules; -d with their descriptions", listings::rules),
    ("targets", "[depth N | rule [NAME] | all]", "print the targets", listings::targets),
];

/// Returns the exit code.
pub fn run(name: &str, arguments: Vec<OsString>, options: &Options) -> Result<u8, NinjaError> {
    let Some((_, usage, purpose, tool)) = TOOLS.iter().find(|(its, ..)| *its == name) else {
        return Err(no_such_tool(name));
    };
    let mut out = BufWriter::new(io::stdout().lock());
    let usage = format!("usage: ninja -t {name} {usage}\n\n{purpose}\n");
    let result = tool(&mut Call::new(options, arguments, usage, &mut out));
    out.flush()?;
    result.map(|()| 0)
}

fn no_such_tool(name: &str) -> NinjaError {
    let instead = match name {
        "list" => {
            let lines =
                TOOLS.iter().map(|(name, _, purpose, _)| format!("{name:>14}  {purpose}\n"));
            return NinjaError::after_printing(
                &format!("ninja subtools:\n{}", String::from_iter(lines)),
                0,
            );
        }
        "browse" => {
            "`ninja -t graph` prints the graph, and `weaver report --format html` shows a build"
        }
        "msvc" | "wincodepage" => "it is for Windows",
        _ => {
            let hint = suggestion(name, TOOLS.iter().map(|(name, ..)| *name));
            return NinjaError::fatal(format!("unknown tool '{name}'{hint}"));
        }
    };
    NinjaError::fatal(format!("weaver has no tool '{name}'; {instead}"))
}
