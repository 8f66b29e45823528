//! `weaver completions`: prints a shell's completion script, which is generated from clap's
//! definition of the command line.

use clap_complete::Shell;

use super::error::CliError;
use super::stdout::print;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  weaver completions bash > ~/.local/share/bash-completion/completions/weaver"
)]
pub struct Args {
    /// The shell
    shell: Shell,
}

impl Args {
    /// `cli` is the definition of all of weaver's commands.
    pub fn run(self, mut cli: clap::Command) -> Result<(), CliError> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut cli, "weaver", &mut script);
        print(script)
    }
}
