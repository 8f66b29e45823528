//! The command line: one file a command, and here the arguments that they share and the exit codes.

mod abort;
mod clean;
mod completions;
mod explain;
mod fsck;
mod gc;
mod graph;
mod hash;
mod init;
mod invalidate;
mod list;
mod location;
mod logs;
mod remote;
mod report;
mod resume;
mod run;
mod runs;
mod schema;
mod status;
mod validate;

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{ColorChoice, Parser, Subcommand};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::engine::{Error, Exit};
use crate::load::LoadError;
use crate::report::{Paint, github, printable};
use crate::runner::guardian;

/// Runs a graph of commands, caches results by content, and resumes after any failure or kill.
#[derive(Parser)]
#[command(name = "weaver", version, max_term_width = 100)]
#[command(
    after_help = "Example:\n  weaver init && weaver run\n\nExit codes: 0 done, 1 a task failed, 2 bad graph or usage, 3 workspace invalid or locked,\n4 system fault, 5 resume refused or in doubt, 128+n signal n"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Options of every command")]
struct Global {
    /// Change to this folder first
    #[arg(short = 'C', long, value_name = "DIR", global = true)]
    workdir: Option<PathBuf>,
    /// The graph file; the workspace is then the current folder
    #[arg(long, value_name = "FILE", global = true)]
    graph: Option<PathBuf>,
    /// Keep the cache here, where other workspaces may share it
    #[arg(long, value_name = "DIR", env = "WEAVER_CACHE_DIR", global = true)]
    cache_dir: Option<PathBuf>,
    /// Print JSON; for a run, its events, one a line
    #[arg(long, global = true)]
    json: bool,
    /// Print only warnings and failures
    #[arg(short, long, global = true, conflicts_with = "verbose")]
    quiet: bool,
    /// Print every task, and what weaver is doing; RUST_LOG refines it
    #[arg(short, long, global = true, action = clap::ArgAction::Count)]
    verbose: u8,
    /// When to use colours; NO_COLOR turns `auto` off
    #[arg(long, value_name = "WHEN", default_value = "auto", global = true)]
    color: ColorChoice,
}

// Only the command that is given has its arguments built.
#[derive(Subcommand)]
#[command(defer = true)]
enum Command {
    /// Run the graph, doing only what is left
    Run(run::Args),
    /// Resume a run, with that run's graph and targets
    Resume(resume::ResumeArgs),
    /// Execute one task or item again, and nothing downstream
    Retry(resume::RetryArgs),
    /// Make tasks execute in their next run, whatever the cache and the checkpoints say
    Invalidate(invalidate::Args),
    /// Stop a live run, or close an unfinished one and cancel its jobs, so that it is not resumed
    Abort(abort::Args),
    /// Show where a run stands: what broke, what is safe, and how to go on
    Status(status::Args),
    /// List the runs on record, newest first
    Runs(runs::Args),
    /// Print what a task printed; for a cached task, what it printed when its result was made
    Logs(logs::Args),
    /// Say what differs from a task's last success, and why it last ran
    Explain(explain::Args),
    /// Write a report of a run and the runs that it resumed
    Report(report::Args),
    /// List the tasks, with their descriptions
    List(list::Args),
    /// Print the tasks and their edges; inferred edges are dashed
    Graph(graph::Args),
    /// Check the graph file, and run nothing
    Validate(validate::Args),
    /// Print the graph hash, which order, comments, syntax, timeouts and retries do not change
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
    /// Print a script that completes weaver's commands and options in a shell
    Completions(completions::Args),
}

/// Why a command did not do its work.
enum Fault {
    Graph(LoadError),
    Other(Error),
    /// The reader of standard output has gone away, which is no error.
    Unread,
}

impl<E: Into<Error>> From<E> for Fault {
    fn from(error: E) -> Self {
        Self::Other(error.into())
    }
}

/// The exit code.
type Outcome = Result<u8, Fault>;

pub fn main() -> ExitCode {
    let mut arguments = std::env::args_os().skip(1);
    if let (Some(command), Some(table)) = (arguments.next(), arguments.next())
        && command == guardian::COMMAND
    {
        return ExitCode::from(u8::from(guardian::guard(Path::new(&table)).is_err()));
    }
    crate::durable::umask();
    let Cli { command, global } = Cli::parse();
    global.start_tracing();
    let outcome = std::panic::catch_unwind(|| command.run(&global));
    let outcome = outcome.unwrap_or_else(|_| {
        Err(Error::new(Exit::System, "weaver panicked, which is a bug in weaver").into())
    });
    ExitCode::from(outcome.unwrap_or_else(|fault| global.complain(fault)))
}

impl Command {
    fn run(self, global: &Global) -> Outcome {
        if let Some(dir) = &global.workdir {
            std::env::set_current_dir(dir).map_err(|error| {
                Error::new(Exit::Usage, format!("cannot change to `{}`: {error}", dir.display()))
                    .hint("give -C a folder that exists")
            })?;
        }
        match self {
            Self::Run(args) => args.run(global),
            Self::Resume(args) => args.run(global),
            Self::Retry(args) => args.run(global),
            Self::Invalidate(args) => args.run(global),
            Self::Abort(args) => args.run(global),
            Self::Status(args) => args.run(global),
            Self::Runs(args) => args.run(global),
            Self::Logs(args) => args.run(global),
            Self::Explain(args) => args.run(global),
            Self::Report(args) => args.run(global),
            Self::List(args) => args.run(global),
            Self::Graph(args) => args.run(global),
            Self::Validate(args) => args.run(global),
            Self::Hash(args) => args.run(global),
            Self::Clean(args) => args.run(global),
            Self::Gc(args) => args.run(global),
            Self::Fsck(args) => args.run(global),
            Self::Init(args) => args.run(global),
            Self::Schema(args) => args.run(),
            Self::Completions(args) => args.run(),
        }
    }
}

impl Global {
    fn paint_for(&self, stream: impl IsTerminal) -> Paint {
        let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
        Paint(match self.color {
            ColorChoice::Auto => {
                stream.is_terminal()
                    && !is_set("NO_COLOR")
                    && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
            }
            choice => choice == ColorChoice::Always,
        })
    }

    fn paint(&self) -> Paint {
        self.paint_for(io::stdout())
    }

    /// `RUST_LOG` is often set for the tasks' sake, so it counts only with `-v` or if it names weaver.
    fn start_tracing(&self) {
        let given = std::env::var("RUST_LOG")
            .ok()
            .filter(|filter| self.verbose > 0 || filter.contains("weaver"));
        let level = [None, Some("weaver=debug")]
            .get(usize::from(self.verbose))
            .copied()
            .unwrap_or(Some("weaver=trace"));
        if let Some(Ok(targets)) = given.as_deref().or(level).map(str::parse::<Targets>) {
            let layer = tracing_subscriber::fmt::layer()
                .with_writer(io::stderr)
                .with_timer(tracing_subscriber::fmt::time::uptime());
            tracing_subscriber::registry().with(layer).with(targets).init();
        }
    }

    /// Prints a command's answer, as JSON or as text.
    fn answer<T: serde::Serialize>(&self, value: &T, text: impl FnOnce(&T) -> String) -> Outcome {
        match self.json {
            true => print(serde_json::to_string_pretty(value).unwrap_or_default() + "\n"),
            false => print(text(value)),
        }
    }

    /// Weaver's own words, on standard error.
    fn say(&self, message: impl AsRef<str>) {
        if !self.quiet {
            let _ = writeln!(io::stderr(), "weaver: {}", printable(message.as_ref()));
        }
    }

    fn warn(&self, message: impl AsRef<str>) {
        let _ = writeln!(
            io::stderr(),
            "{} {}",
            self.paint_for(io::stderr()).notice("warning:"),
            printable(message.as_ref())
        );
    }

    fn complain(&self, fault: Fault) -> u8 {
        let paint = self.paint_for(io::stderr());
        let (text, exit) = match fault {
            Fault::Unread => return 0,
            Fault::Graph(error) => {
                let annotation = if github::is_active() {
                    github::graph_annotation(&error)
                } else {
                    String::new()
                };
                (format!("{}\n{annotation}", error.render(paint.0)), Exit::Usage)
            }
            Fault::Other(Error { message, hint, exit, .. }) => {
                let message = message.lines().map(printable).collect::<Vec<_>>().join("\n  ");
                let hint = hint.map_or(String::new(), |hint| {
                    format!("  {} {}\n", paint.calm("hint:"), printable(&hint))
                });
                (format!("{} {message}\n{hint}", paint.bad("error:")), exit)
            }
        };
        let _ = io::stderr().write_all(text.as_bytes());
        exit as u8
    }
}

fn print(bytes: impl AsRef<[u8]>) -> Outcome {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes.as_ref()).and_then(|()| stdout.flush()) {
        Ok(()) => Ok(0),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(Fault::Unread),
        Err(error) => Err(error.into()),
    }
}
