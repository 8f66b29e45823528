//! `weaver list`: prints the graph's tasks with their descriptions, or all that may be a target, or the
//! parameters. The completion scripts read the last two.

use super::error::CliError;
use super::global::Global;
use super::location::Location;
use super::overrides::SetOption;
use super::read_only::prepare_local;
use super::stdout::print;
use crate::engine::{Request, known_items_of};
use crate::graph::batch::Value;
use crate::graph::{Graph, Output, Task};
use crate::report::{diagram, printable, table};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weaver list\n  weaver list --params")]
pub struct Args {
    /// List the tasks, the items that are known, and the paths of their outputs
    #[arg(long, conflicts_with = "params")]
    targets: bool,
    /// List the parameters, as NAME=VALUE
    #[arg(long)]
    params: bool,
    #[command(flatten)]
    set: SetOption,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let location = Location::of_runs(global)?;
        let graph = location.load_with(&self.set.over(None))?;
        if self.targets {
            return global.answer(&targets(&location, graph)?, |targets| lines(targets));
        }
        if self.params {
            let none = Value::Table(Vec::new());
            let params = graph.params.as_ref().unwrap_or(&none);
            return print(if global.json {
                format!("{params}\n")
            } else {
                lines(&settings(params))
            });
        }
        if global.json {
            let tasks: Vec<_> =
                graph.tasks.iter().map(|task| diagram::describe(graph, task)).collect();
            return print(format!("{:#}\n", serde_json::Value::from(tasks)));
        }
        let row = |task: &Task| {
            let description = task.options.description.as_deref().unwrap_or_default();
            vec![printable(&task.name).into(), printable(description.trim()).into()]
        };
        print(table(&graph.tasks.iter().map(row).collect::<Vec<_>>()))
    }
}

fn lines(texts: &[String]) -> String {
    texts.iter().map(|text| format!("{}\n", printable(text))).collect()
}

fn targets(location: &Location, graph: &Graph) -> Result<Vec<String>, CliError> {
    let (history, cache) = (location.history()?, location.cache(None));
    let request = Request { no_resume: true, ..Request::default() };
    let context = &prepare_local(graph, &request, &cache, &history)?.context;
    let lists = graph.tasks.iter().filter_map(|task| known_items_of(context, task));
    let tasks: Vec<&Task> = graph.tasks.iter().chain(lists.flat_map(|list| &list.items)).collect();
    let named = tasks.iter().flat_map(|task| &task.outputs).filter_map(Output::path);
    let collected = graph.tasks.iter().filter_map(Task::collect).map(|collect| collect.file);
    let paths = named.chain(collected).map(|path| graph.paths.text(path).into_owned());
    Ok(tasks.iter().map(|task| task.name.to_string()).chain(paths).collect())
}

/// `NAME=VALUE` for each parameter that is no table.
fn settings(params: &Value) -> Vec<String> {
    let setting = |name: String| match params.at(&name)? {
        Value::Table(_) => None,
        value => Some(format!("{name}={}", value.text())),
    };
    params.paths().into_iter().filter_map(setting).collect()
}
