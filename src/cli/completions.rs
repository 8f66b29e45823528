use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Outcome, print};

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  weaver completions bash > ~/.local/share/bash-completion/completions/weaver"
)]
pub struct Args {
    /// The shell
    shell: Shell,
}

impl Args {
    pub fn run(self) -> Outcome {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "weaver", &mut script);
        print(script)
    }
}
