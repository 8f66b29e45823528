use super::location::{Location, preview};
use super::{Global, Outcome};
use crate::engine::{Error, Exit, Request, clean, resolve_names};
use crate::graph::Task;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weaver clean\n  weaver clean link")]
pub struct Args {
    /// Only these tasks' or items' outputs [default: every task's]
    #[arg(value_name = "TASK")]
    tasks: Vec<String>,
    /// Queue for the workspace's lock instead of exiting 3
    #[arg(long)]
    wait: bool,
}

impl Args {
    pub fn run(self, global: &Global) -> Outcome {
        let location = Location::of_runs(global)?;
        let graph = location.load(None)?;
        let session = location.session(Some("clean"), self.wait)?;
        let cache =
            location.cache(session.history.readable().find(|run| run.has_loaded_graph()).as_ref());
        let request = Request { no_resume: true, ..Request::default() };
        let context = &preview(graph, &request, &cache, &session.history)?.context;
        let tasks: Vec<&Task> = if self.tasks.is_empty() {
            graph.tasks.iter().collect()
        } else {
            resolve_names(context, &self.tasks)?
        };
        let cleaned = clean(context, tasks)
            .map_err(|failure| Error::new(Exit::Failed, failure.error_message))?;
        for path in &cleaned.kept {
            global.warn(format!(
                "kept {path}, which weaver did not produce or which has changed since"
            ));
        }
        for task in &cleaned.spared {
            global.warn(format!(
                "kept the outputs of `{task}`: it has `once`, and the cache has no copy of them"
            ));
        }
        global.say(format!("removed {} file(s)", cleaned.removed));
        global
            .answer(&serde_json::json!({"removed": cleaned.removed, "kept": cleaned.kept}), |_| {
                String::new()
            })
    }
}
