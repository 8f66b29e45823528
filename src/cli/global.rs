//! The options of every command, and the output that they govern: a command's answer goes to
//! standard output, and weaver's own messages to standard error.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use clap::ColorChoice;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::error::CliError;
use super::stdout::print;
use crate::engine::Exit;
use crate::report::{Paint, github, printable};

#[derive(clap::Args)]
#[command(next_help_heading = "Options of every command")]
pub struct Global {
    /// Change to this folder first
    #[arg(short = 'C', long, value_name = "DIR", global = true)]
    pub workdir: Option<PathBuf>,
    /// The graph file; the workspace is then the current folder
    #[arg(long, value_name = "FILE", global = true)]
    pub graph: Option<PathBuf>,
    /// Keep the cache here, where other workspaces may share it
    #[arg(long, value_name = "DIR", env = "WEAVER_CACHE_DIR", global = true)]
    pub cache_dir: Option<PathBuf>,
    /// Print JSON; for a run, its events, one a line
    #[arg(long, global = true)]
    pub json: bool,
    /// Print only warnings and failures
    #[arg(short, long, global = true, conflicts_with = "verbose")]
    pub quiet: bool,
    /// Print every task, and what weaver is doing; RUST_LOG refines it
    #[arg(short, long, global = true, action = clap::ArgAction::Count)]
    pub verbose: u8,
    /// When to use colours; NO_COLOR turns `auto` off
    #[arg(long, value_name = "WHEN", default_value = "auto", global = true)]
    color: ColorChoice,
}

impl Global {
    pub fn paint_for(&self, stream: impl IsTerminal) -> Paint {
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

    /// The colours for standard output.
    pub fn paint(&self) -> Paint {
        self.paint_for(io::stdout())
    }

    /// `RUST_LOG` is often set for the tasks' sake, so it counts only with `-v` or if it names weaver.
    pub fn start_tracing(&self) {
        let rust_log = std::env::var("RUST_LOG");
        let filter = match (&rust_log, self.verbose) {
            (Ok(filter), verbose) if verbose > 0 || filter.contains("weaver") => filter.as_str(),
            (_, 0) => return,
            (_, 1) => "weaver=debug",
            _ => "weaver=trace",
        };
        if let Ok(targets) = filter.parse::<Targets>() {
            let layer = tracing_subscriber::fmt::layer()
                .with_writer(io::stderr)
                .with_timer(tracing_subscriber::fmt::time::uptime());
            tracing_subscriber::registry().with(layer).with(targets).init();
        }
    }

    /// Prints a command's answer, as JSON or as text.
    pub fn answer<T: serde::Serialize>(
        &self,
        value: &T,
        text: impl FnOnce(&T) -> String,
    ) -> Result<(), CliError> {
        if self.json {
            print(serde_json::to_string_pretty(value).unwrap_or_default() + "\n")
        } else {
            print(text(value))
        }
    }

    /// Prints a message of weaver's own, unless `-q` is given.
    pub fn say(&self, message: impl AsRef<str>) {
        if !self.quiet {
            let _ = writeln!(io::stderr(), "weaver: {}", printable(message.as_ref()));
        }
    }

    pub fn warn(&self, message: impl AsRef<str>) {
        let label = self.paint_for(io::stderr()).notice("warning:");
        let _ = writeln!(io::stderr(), "{label} {}", printable(message.as_ref()));
    }

    /// Prints the error that ended a command, and returns the exit code.
    pub fn report_error(&self, error: CliError) -> u8 {
        let (text, code) = self.describe_error(error);
        let _ = io::stderr().write_all(text.as_bytes());
        code
    }

    /// The lines for standard error, and the exit code.
    pub fn describe_error(&self, error: CliError) -> (String, u8) {
        let paint = self.paint_for(io::stderr());
        let (text, exit) = match error {
            CliError::StdoutClosed => return (String::new(), 0),
            CliError::Graph(error) => {
                let mut text = format!("{}\n", error.render(paint.0));
                if github::is_active() {
                    text += &github::graph_annotation(&error);
                }
                (text, Exit::Usage)
            }
            CliError::Engine(error) => {
                (error_text(&error.to_string(), error.hint(), paint), error.exit_code())
            }
            CliError::Command { exit, message, hint } => (error_text(&message, hint, paint), exit),
        };
        (text, exit as u8)
    }
}

fn error_text(message: &str, hint: Option<String>, paint: Paint) -> String {
    let message = message.lines().map(printable).collect::<Vec<_>>().join("\n  ");
    let mut text = format!("{} {message}\n", paint.bad("error:"));
    if let Some(hint) = hint {
        text += &format!("  {} {}\n", paint.calm("hint:"), printable(&hint));
    }
    text
}
