use super::location::Location;
use super::run::{Intent, Options};
use super::{Global, Outcome};
use crate::engine::{Again, Error, Exit, Request};
use crate::runs::{Run, Status};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weaver resume\n  weaver resume 01JF8 --from compile")]
pub struct ResumeArgs {
    /// The run; the beginning of its id will do [default: the latest]
    #[arg(value_name = "RUN", conflicts_with = "run")]
    named: Option<String>,
    /// The same as RUN
    #[arg(short, long, value_name = "RUN")]
    run: Option<String>,
    /// Execute this task, and all downstream of it, again
    #[arg(long, value_name = "TASK")]
    from: Option<String>,
    #[command(flatten)]
    options: Options,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weaver retry test\n  weaver retry 'episode[seed=3]'")]
pub struct RetryArgs {
    /// A task, or an item by its name or id
    task: String,
    /// The run to resume [default: the latest]
    #[arg(short, long, value_name = "RUN")]
    run: Option<String>,
    #[command(flatten)]
    options: Options,
}

impl ResumeArgs {
    pub fn run(self, global: &Global) -> Outcome {
        resume(global, self.named.or(self.run), self.from.map(Again::From), &self.options)
    }
}

impl RetryArgs {
    pub fn run(self, global: &Global) -> Outcome {
        resume(global, self.run, Some(Again::Only(self.task)), &self.options)
    }
}

fn resume(
    global: &Global,
    name: Option<String>,
    again: Option<Again>,
    options: &Options,
) -> Outcome {
    let location = Location::of_runs(global)?;
    let key = options.remote.key(None);
    let key = key.as_deref();
    options.start(&location, global, None, |history| {
        let is_of_key = |run: &Run| key.is_none() || run.run_key.as_deref() == key;
        let latest = history
            .runs()
            .find(|run| run.as_ref().map_or(true, |run| run.has_loaded_graph() && is_of_key(run)));
        let named = match (name, latest) {
            (Some(name), _) => location.run(history, Some(&name), true)?,
            (None, Some(latest)) => latest?,
            (None, None) => {
                let error = Error::new(Exit::Refused, "there is no run to resume");
                return Err(error.hint("start one with `weaver run`").into());
            }
        };
        // An id from an old message still stands for its lineage, if that has completed since.
        let last = history.lineage(named.lineage).into_iter().next();
        let run = last.filter(|last| last.status == Status::Completed).unwrap_or(named);
        let is_completed = run.status == Status::Completed;
        if is_completed && again.is_none() {
            global.say(format!("run {} completed; there is nothing to resume", run.run_id));
            if key.is_some() {
                global.warn("its outputs may be on another machine; `weaver run` restores those that are cached");
            }
            return Ok(None);
        }
        let (targets, shard, previous) = (run.targets.clone(), run.shard, Some(run.run_id));
        let request = Request {
            targets,
            shard,
            previous,
            must_resume: !is_completed,
            again,
            ..Request::default()
        };
        Ok(Some(Intent { file: location.graph_file(Some(&run))?, request, earlier: Some(run) }))
    })
}
