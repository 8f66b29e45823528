use std::path::PathBuf;

use super::location::Location;
use super::{Global, Outcome, print};
use crate::engine::{Error, Exit};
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
    pub fn run(self, global: &Global) -> Outcome {
        let location = Location::of_runs(global)?;
        let history = location.history()?;
        let run = location.run(&history, self.run.as_deref(), true)?;
        let lineage = history.lineage(run.lineage).into_iter().rev();
        let stories: Vec<RunSummary> =
            lineage.map(|run| RunSummary::read(&history, run)).collect::<Result<_, _>>()?;
        stories.iter().flat_map(|story| &story.warnings).for_each(|warning| global.warn(warning));
        let report = match self.format {
            Format::Html if !global.json => {
                html::render(&history.workspace, &stories, location.load(Some(&run)).ok())
            }
            _ => chrome_trace::render(&stories),
        };
        let Some(path) = self.output.filter(|path| path.as_os_str() != "-") else {
            return print(report);
        };
        let unwritable = |error: std::io::Error| {
            Error::new(Exit::Usage, error.to_string())
                .hint("give -o a file in a folder that exists")
        };
        fs_err::write(location.given(&path), report).map_err(unwritable)?;
        global.say(format!("wrote {}", path.display()));
        Ok(0)
    }
}
