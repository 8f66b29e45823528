//! `weaver completions`: prints a shell's completion script, which is generated from clap's
//! definition of the command line. In bash, zsh and fish it asks `weaver list` for targets and parameters.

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
        let script = String::from_utf8_lossy(&script);
        print(match self.shell {
            Shell::Bash => format!("{script}{}", BASH.replace("COMMANDS", &TAKE_TARGETS.join("|"))),
            Shell::Fish => format!("{script}{}", FISH.replace("COMMANDS", &TAKE_TARGETS.join(" "))),
            Shell::Zsh => script.lines().map(with_zsh_action).collect(),
            _ => script.into_owned(),
        })
    }
}

const TAKE_TARGETS: [&str; 9] =
    ["run", "watch", "retry", "audit", "invalidate", "logs", "explain", "graph", "clean"];

const BASH: &str = include_str!("completions/graph.bash");

const FISH: &str = r#"
complete -c weaver -n "__fish_seen_subcommand_from COMMANDS; and not contains -- -- (commandline -opc)" -f -a '(weaver list --targets 2>/dev/null)'
complete -c weaver -l set -x -a '(weaver list --params 2>/dev/null | string replace -r "=.*" "=")'
"#;

/// Where a line of the script is about targets or `--set`, replaces its action, which lists files.
fn with_zsh_action(line: &str) -> String {
    const TARGETS: &str = r#"{compadd -- ${(f)"$(weaver list --targets 2>/dev/null)"}}"#;
    const PARAMS: &str = r#"{compadd -S = -- ${${(f)"$(weaver list --params 2>/dev/null)"}%%=*}}"#;
    let argument = line.trim_start_matches(['\'', '*', ':']).split([' ', '=']).next();
    let action = match argument {
        Some("task" | "tasks" | "targets") => TARGETS,
        Some("--set") => PARAMS,
        _ => return format!("{line}\n"),
    };
    format!("{}\n", line.replace(":_default'", &format!(":{action}'")))
}
