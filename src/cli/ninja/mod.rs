//! `weaver ninja`, or weaver under the name `ninja`: Ninja's command line. Its messages and exit codes are
//! Ninja's too, because CMake, Meson and scripts go by them.

mod build;
mod build_folder;
mod error;
pub(super) mod graph;
mod install;
mod options;
mod runs;
mod tools;

use std::ffi::{OsStr, OsString};
use std::path::Path;

use self::error::{NinjaError, say};
use self::options::{Action, Options};
use crate::report::ninja::Verbosity;

/// Whether weaver has been started through a link that stands in for Ninja.
pub fn is_ninjas_name(program: &OsStr) -> bool {
    Path::new(program).file_name().is_some_and(|name| name == "ninja" || name == "ninja-build")
}

/// Returns the exit code.
pub fn main(arguments: impl Iterator<Item = OsString>) -> u8 {
    let run = std::panic::AssertUnwindSafe(|| run(Options::parse(arguments)?));
    let result = std::panic::catch_unwind(run);
    result
        .unwrap_or_else(|_| Err(NinjaError::fatal("weaver panicked, which is a bug in weaver")))
        .unwrap_or_else(NinjaError::report)
}

fn run((options, action): (Options, Action)) -> Result<u8, NinjaError> {
    let cache_dir = build_folder::named_cache_dir();
    if let Some(dir) = &options.dir {
        // Editors read this line, to find the files that a compiler's messages name.
        if matches!(action, Action::Build(_)) && options.verbosity != Verbosity::Quiet {
            say(format!("Entering directory `{}'", dir.display()));
        }
        std::env::set_current_dir(dir).map_err(|error| {
            NinjaError::fatal(format!("chdir to '{}' - {error}", dir.display()))
        })?;
    }
    match action {
        Action::Build(targets) => build::build(&options, &targets, cache_dir),
        Action::Tool(name, arguments) => tools::run(&name, arguments, &options),
        Action::Install(dir) => install::install(&dir).map(|()| 0),
    }
}
