//! What a command line changes in the graph: parameters with `--set`, and one task's arguments with the
//! words after `--`. A run records both, and a command that goes on from it takes them over.

use super::error::CliError;
use crate::graph::{Graph, Target, find_targets};
use crate::load::graph_file::Settings;
use crate::runs::{GivenArguments, Run};

// A doc comment here would become the description of the commands that have the option.
#[derive(clap::Args, Default)]
pub struct SetOption {
    /// Give a parameter this value, as in --set train.lr=1e-3; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = name_and_value)]
    set: Vec<(String, String)>,
}

#[derive(Default)]
pub struct Overrides {
    pub set: Settings,
    pub args: Option<GivenArguments>,
}

fn name_and_value(text: &str) -> Result<(String, String), String> {
    match text.split_once('=') {
        Some((name, value)) if !name.is_empty() => Ok((name.to_owned(), value.to_owned())),
        _ => Err("write it like --set train.lr=1e-3".into()),
    }
}

impl SetOption {
    pub fn is_given(&self) -> bool {
        !self.set.is_empty()
    }

    /// These settings, over the settings and the arguments of a run. Of two for one name the later wins.
    pub fn over(&self, run: Option<&Run>) -> Overrides {
        let mut overrides = run.map(Overrides::of).unwrap_or_default();
        for (name, value) in &self.set {
            // They are applied in the order of their names, which has a table before its fields.
            overrides.set.retain(|other, _| !other.starts_with(&format!("{name}.")));
            overrides.set.insert(name.clone(), value.clone());
        }
        overrides
    }
}

impl Overrides {
    pub fn of(run: &Run) -> Self {
        Self { set: run.set.clone(), args: run.args.clone() }
    }

    /// For a graph that was loaded with the settings.
    pub fn apply_arguments(&self, graph: &mut Graph) -> Result<(), CliError> {
        let Some(GivenArguments { task: name, words }) = &self.args else { return Ok(()) };
        let Some(task) = graph.lookup(name).filter(|&id| graph.task(id).options.args.is_some())
        else {
            let message =
                format!("that run gave arguments to `{name}`, which no longer has `args`");
            return Err(CliError::usage(
                message,
                "undo that change, or start afresh with `weaver run`",
            ));
        };
        graph.replace_arguments(task, words.clone());
        Ok(())
    }
}

/// The words after `--` as arguments, if the one target before them has `args`. `None` if they are
/// further targets.
pub fn as_arguments(
    graph: &Graph,
    targets: &[String],
    words: &[String],
) -> Result<Option<GivenArguments>, CliError> {
    let mut tasks = Vec::new();
    for name in targets {
        tasks.extend(find_targets(graph, name)?.iter().map(Target::task));
    }
    tasks.sort_unstable();
    tasks.dedup();
    let with_args = tasks.iter().map(|&id| graph.task(id)).find(|task| task.options.args.is_some());
    let hint = match (&tasks[..], with_args) {
        ([_], Some(task)) => {
            return Ok(Some(GivenArguments { task: task.name.to_string(), words: words.to_vec() }));
        }
        ([only], None) if graph.task(*only).command.is_some() => {
            let name = &graph.task(*only).name;
            format!(
                r#"to pass arguments to `{name}`, give it `args = []` and put "$@" in its `run`"#
            )
        }
        _ => "to pass arguments, name exactly one task before `--`, and give it `args`".into(),
    };
    let is_option = |word: &&String| word.starts_with('-') && graph.lookup(word).is_none();
    match words.iter().find(is_option) {
        Some(word) => Err(CliError::usage(graph.unknown_task(word).to_string(), hint)),
        None => Ok(None),
    }
}
