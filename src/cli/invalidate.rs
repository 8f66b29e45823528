use super::location::{Location, preview};
use super::{Global, Outcome};
use crate::engine::{Request, resolve_names};
use crate::runs::Invalidation;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver invalidate fetch")]
pub struct Args {
    /// Tasks, or items by their names or ids
    #[arg(value_name = "TASK", required = true)]
    tasks: Vec<String>,
    /// Queue for the workspace's lock instead of exiting 3
    #[arg(long)]
    wait: bool,
}

impl Args {
    pub fn run(self, global: &Global) -> Outcome {
        let location = Location::of_runs(global)?;
        let (graph, cache) = (location.load(None)?, location.cache(None));
        let session = location.session(Some("invalidate"), self.wait)?;
        let request = Request { no_resume: true, ..Request::default() };
        let context = &preview(graph, &request, &cache, &session.history)?.context;
        let names: Vec<String> =
            resolve_names(context, &self.tasks)?.iter().map(|task| task.name.to_string()).collect();
        Invalidation::write_all(session.workspace(), &names, session.history.newest())?;
        global.say(format!(
            "invalidated {}",
            if names.is_empty() { "nothing".into() } else { names.join(", ") }
        ));
        Ok(0)
    }
}
