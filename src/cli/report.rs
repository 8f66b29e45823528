//! `weaver report`: writes one report of all the runs of a lineage, oldest first.

use std::path::PathBuf;

use super::error::CliError;
use super::find_run::named_or_latest_run;
use super::global::Global;
use super::location::Location;
use super::stdout::print;
use crate::report::{RunSummary, chrome_trace, html};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weaver report -o report.html\n  weaver report --format chrome-trace -o trace.json"
)]
pub struct Args {
    /// The run; the beginning of its id will do [default: the latest]
    #[arg(value_name = "RUN")]
    run: Option<String>,
    /// The file to write [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The kind of report; --json is `chrome-trace`
    #[arg(long, default_value = "html")]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    /// One self-contained page
    Html,
    /// For Perfetto
    ChromeTrace,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let location = Location::of_runs(global)?;
        let history = location.history()?;
        let run = named_or_latest_run(&history, self.run.as_deref())?;
        let lineage = history.lineage(run.lineage).into_iter().rev();
        let summaries: Vec<RunSummary> =
            lineage.map(|run| RunSummary::read(&history, run)).collect::<Result<_, _>>()?;
        for warning in summaries.iter().flat_map(|summary| &summary.warnings) {
            global.warn(warning);
        }
        let report = if self.format == Format::Html && !global.json {
            html::render(&history.workspace, &summaries, location.load(Some(&run)).ok())
        } else {
            chrome_trace::render(&summaries)
        };
        let Some(path) = self.output.filter(|path| path.as_os_str() != "-") else {
            return print(report);
        };
        fs_err::write(location.absolute(&path), report).map_err(|error| {
            CliError::usage(error.to_string(), "give -o a file in a folder that exists")
        })?;
        global.say(format!("wrote {}", path.display()));
        Ok(())
    }
}
