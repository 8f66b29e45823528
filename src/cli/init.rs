//! `weaver init`: writes a starter graph file. It never overwrites a file, nor writes one that would
//! hide a graph file of the other default name.

use std::io::{ErrorKind, Write};
use std::path::Path;

use super::error::CliError;
use super::global::Global;
use crate::load::graph_file::NAMES;

const STARTER: &str = r#"# A task is a command, with the files that it writes and the tasks that it runs after.
# `weaver run` does only what is left, and `weaver schema` describes every field.

# weaver sees what each command reads. That takes Linux; elsewhere, list it under `inputs`.
[defaults]
observe = true

[tasks.greet]
description = "Write a greeting"
run = 'echo "Hello, $NAME" > build/greeting.txt'
env = { NAME = "weaver" }
outputs = ["build/greeting.txt"]

[tasks.shout]
description = "Say it louder"
run = "tr a-z A-Z < build/greeting.txt | tee build/loud.txt"
deps = ["greet"]
outputs = ["build/loud.txt"]

# Give `once` to a step that must not be repeated, such as a release. It runs again when what it
# depends on changes, or on `weaver retry send`. If it fails or is cut off, weaver asks first.
[tasks.send]
description = "Stands for a step with an effect outside this folder"
run = 'echo "sent: $(cat build/loud.txt)"'
deps = ["shout"]
once = true
"#;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver init && weaver run")]
pub struct Args {}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let path = global.graph.as_deref().unwrap_or(Path::new(NAMES[0]));
        let exists_already = |path: &Path| {
            CliError::usage(format!("{} exists already", path.display()), "`weaver run` runs it")
        };
        if global.graph.is_none()
            && let Some(other) = NAMES.iter().map(Path::new).find(|name| name.exists())
        {
            return Err(exists_already(other));
        }
        if path.extension().is_some_and(|extension| extension != "toml") {
            let hint = "give it a name that ends in `.toml`";
            return Err(CliError::usage("the starter graph is TOML", hint));
        }
        match fs_err::OpenOptions::new().write(true).create_new(true).open(path) {
            Ok(mut file) => file.write_all(STARTER.as_bytes())?,
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                return Err(exists_already(path));
            }
            Err(error) => return Err(error.into()),
        }
        global.say(format!("wrote {}; try `weaver run`", path.display()));
        Ok(())
    }
}
