//! The command line: one file a command, and here the list of them and the entry point. A doc
//! comment on an item that clap derives from is help text, so other notes on those use `//`.

mod abort;
mod audit;
mod clean;
mod completions;
mod duration;
mod error;
mod explain;
mod find_run;
mod fsck;
mod gc;
mod global;
mod graph;
mod hash;
mod help;
mod init;
mod invalidate;
mod list;
mod location;
mod logs;
mod man;
mod nesting;
mod ninja;
mod overrides;
mod read_only;
mod remote;
mod report;
mod resume;
mod run;
mod run_options;
mod run_spec;
mod runs;
mod schema;
mod serve;
mod start;
mod status;
mod stdout;
mod validate;
mod watch;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::error::CliError;
use self::global::Global;
use crate::engine::Exit;
use crate::runner::guardian;
use crate::tracer;

/// Runs a graph of commands, caches results by content, and resumes after any failure or kill.
#[derive(Parser)]
#[command(name = "weaver", version, max_term_width = 100)]
#[command(
    after_help = "Example:\n  weaver init && weaver run\n  weaver help run\n\nExit codes: 0 done, 1 a task failed, 2 bad graph or usage, 3 workspace invalid or locked,\n4 system fault, 5 resume refused or in doubt, 128+n signal n"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

// Only the command that is given has its arguments built.
#[derive(Subcommand)]
#[command(defer = true)]
enum Command {
    /// Run the graph, doing only what is left
    Run(run::Args),
    /// Run, and run again whenever an input or the graph changes
    Watch(watch::Args),
    /// Build a Ninja manifest as Ninja does; `--install DIR` puts weaver in its place
    #[command(disable_help_flag = true)]
    Ninja {
        /// Options and targets, as for Ninja; `weaver ninja -h` lists them
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
    /// Resume a run, with that run's graph and targets
    Resume(resume::ResumeArgs),
    /// Execute one task or item again, and nothing downstream
    Retry(resume::RetryArgs),
    /// Make tasks execute in their next run, whatever the cache and the checkpoints say
    Invalidate(invalidate::Args),
    /// Stop a live run, or close an unfinished one and its jobs so that it is not resumed
    Abort(abort::Args),
    /// Show where a run stands: what broke, what is safe, and how to go on
    Status(status::Args),
    /// List the runs on record, newest first
    Runs(runs::Args),
    /// Print what a task printed; for a cached task, when its result was made
    Logs(logs::Args),
    /// Say what differs from a task's last success, and why it last ran
    Explain(explain::Args),
    /// Execute the idempotent tasks, and list what their declarations lack
    Audit(audit::Args),
    /// Write a report of a run and the runs that it resumed
    Report(report::Args),
    /// List the tasks, with their descriptions
    List(list::Args),
    /// Print the tasks and their edges; inferred edges are dashed
    Graph(graph::Args),
    /// Check the graph file, and run nothing
    Validate(validate::Args),
    /// Print the graph hash, which comments, order, timeouts and retries do not change
    Hash(hash::Args),
    /// Remove the outputs that weaver produced and that are unchanged since
    Clean(clean::Args),
    /// Evict old results, and remove old runs and stale temporary files
    Gc(gc::Args),
    /// Verify the records and the cache; exits 3 if anything is damaged
    Fsck(fsck::Args),
    /// Write a starter weaver.toml in the current folder; never overwrites
    Init(init::Args),
    /// Print the JSON Schema of a graph file, for editors
    Schema(schema::Args),
    /// Print a script that completes weaver's commands, options and targets in a shell
    Completions(completions::Args),
    /// Print the man page
    Man(man::Args),
}

pub fn main() -> ExitCode {
    crate::durable::umask();
    let arguments = || std::env::args_os();
    // The options of every command would take some of Ninja's for their own.
    if arguments().next().is_some_and(|program| ninja::is_ninjas_name(&program)) {
        return ninja::main(arguments().skip(1)).into();
    } else if arguments().nth(1).is_some_and(|command| command == "ninja") {
        return ninja::main(arguments().skip(2)).into();
    }
    let served = match (arguments().nth(1), arguments().nth(2)) {
        (Some(command), Some(table)) if command == guardian::COMMAND => {
            Some(guardian::guard(Path::new(&table)))
        }
        (Some(command), None) if command == tracer::COMMAND => Some(tracer::serve()),
        _ => None,
    };
    if let Some(result) = served {
        return ExitCode::from(u8::from(result.is_err()));
    }
    let mut matches = help::with_grouped_commands(Cli::command()).get_matches();
    let Cli { command, global } =
        Cli::from_arg_matches_mut(&mut matches).unwrap_or_else(|error| error.exit());
    global.start_tracing();
    let result = std::panic::catch_unwind(|| command.run(&global)).unwrap_or_else(|_| {
        Err(CliError::without_hint(Exit::System, "weaver panicked, which is a bug in weaver"))
    });
    ExitCode::from(result.unwrap_or_else(|error| global.report_error(error)))
}

impl Command {
    /// Returns the exit code. Only a run, `ninja`, `audit` and `fsck` have one other than 0 without an error.
    fn run(self, global: &Global) -> Result<u8, CliError> {
        if let Some(dir) = &global.workdir {
            std::env::set_current_dir(dir).map_err(|error| {
                let message = format!("cannot change to `{}`: {error}", dir.display());
                CliError::usage(message, "give -C a folder that exists")
            })?;
        }
        match self {
            Self::Run(args) => return args.run(global),
            Self::Watch(args) => return args.run(global),
            Self::Ninja { arguments } => return Ok(ninja::main(arguments.into_iter())),
            Self::Resume(args) => return args.run(global),
            Self::Retry(args) => return args.run(global),
            Self::Audit(args) => return args.run(global),
            Self::Fsck(args) => return args.run(global),
            Self::Invalidate(args) => args.run(global)?,
            Self::Abort(args) => args.run(global)?,
            Self::Status(args) => args.run(global)?,
            Self::Runs(args) => args.run(global)?,
            Self::Logs(args) => args.run(global)?,
            Self::Explain(args) => args.run(global)?,
            Self::Report(args) => args.run(global)?,
            Self::List(args) => args.run(global)?,
            Self::Graph(args) => args.run(global)?,
            Self::Validate(args) => args.run(global)?,
            Self::Hash(args) => args.run(global)?,
            Self::Clean(args) => args.run(global)?,
            Self::Gc(args) => args.run(global)?,
            Self::Init(args) => args.run(global)?,
            Self::Schema(args) => args.run()?,
            Self::Completions(args) => args.run(Cli::command())?,
            Self::Man(args) => args.run(Cli::command())?,
        }
        Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_in_one_group() {
        let cli = Cli::command();
        let mut all = Vec::from_iter(cli.get_subcommands().map(clap::Command::get_name));
        let mut grouped = help::GROUPS.map(|(_, names)| names).concat();
        all.sort_unstable();
        grouped.sort_unstable();
        assert_eq!(grouped, all);
    }
}
