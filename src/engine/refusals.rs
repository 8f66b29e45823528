//! What stops a prepared run before it has a record or has started anything.

use super::{Action, Error, Exit, Prepared, Resume, Step};
use crate::resume::Refusal;
use crate::runs::{Mode, Run};

impl Prepared<'_> {
    /// The refusals that need no plan.
    pub fn check(&self) -> Result<(), Error> {
        let request = self.context.request;
        if request.strict {
            self.check_drift()?;
        }
        self.check_jobs()?;
        self.check_key()?;
        let insists = request.must_resume || request.mode == Mode::ResumeOnly;
        match (&self.resume, self.context.checkpoints.lost().first()) {
            (Resume::Refused(refusal), _)
                if insists || matches!(refusal, Refusal::TooManyRetries { .. }) =>
            {
                Err(Error::new(Exit::Refused, format!("cannot resume: {refusal}")).hint(
                    match refusal {
                        Refusal::GraphChanged(_) => {
                            "--allow-graph-change keeps the checkpoints whose keys still match"
                        }
                        Refusal::TooManyRetries { .. } => {
                            "raise --max-retries, or start a new lineage with --no-resume"
                        }
                        _ => "a plain `weaver run` starts afresh, and uses the cache",
                    },
                ))
            }
            (_, Some((task, cause))) if request.mode == Mode::ResumeOnly => {
                let error = Error::new(
                    Exit::Workspace,
                    format!("cannot resume: the checkpoint of `{task}` is not intact: {cause}"),
                );
                Err(error.hint("a plain `weaver run` executes only what is lost"))
            }
            _ => Ok(()),
        }
    }

    /// What a run does outside its lineage's key, the key's next run will do again.
    fn check_key(&self) -> Result<(), Error> {
        let (graph, own) = (self.context.graph, &self.context.run.run_key);
        let Resume::Resumes { previous, .. } = &self.resume else { return Ok(()) };
        let Some(key) = previous.run_key.as_ref().filter(|&key| own.as_ref() != Some(key)) else {
            return Ok(());
        };
        let mut tasks = graph.tasks_of(&self.selection).map(|id| graph.task(id));
        let Some(task) = tasks.find(|task| !task.options.idempotent) else { return Ok(()) };
        let message = format!(
            "cannot resume: run {} has the run key `{key}`, and outside that `{}` could run twice",
            previous.run_id, task.name
        );
        Err(Error::new(Exit::Refused, message)
            .hint("give that --run-key and its --remote, or start afresh with --no-resume"))
    }

    /// `resume-only` also refuses a resume that would spare nothing.
    pub fn check_plan(&self, plan: &[Step]) -> Result<(), Error> {
        let is_kept = |step: &Step| step.task.command.is_some() && step.action <= Action::Restore;
        if self.context.request.mode == Mode::ResumeOnly && !plan.iter().any(is_kept) {
            let error = Error::new(
                Exit::Refused,
                "cannot resume: nothing of the previous run can be reused",
            );
            return Err(error.hint("a plain `weaver run` executes it all"));
        }
        Ok(())
    }

    fn check_drift(&self) -> Result<(), Error> {
        let (context, run) = (&self.context, &self.context.run);
        let named = context.request.previous.and_then(|id| context.history.run(id).ok().flatten());
        let mut goals = hashbrown::HashSet::new();
        let latest = context.history.readable().filter(|earlier| {
            earlier.counts()
                && earlier.graph == run.graph
                && goals.insert((earlier.targets.clone(), earlier.shard))
        });
        let refuse = |message| {
            Error::new(Exit::Refused, message)
                .hint("undo the change, close that run with `weaver abort RUN`, or run without --strict-resume")
        };
        for earlier in named.into_iter().chain(latest).filter(Run::is_unfinished) {
            let mut drift = self.drift(&earlier).unwrap_or(vec!["a source input changed".into()]);
            if earlier.graph_hash != run.graph_hash {
                drift.insert(0, format!("the graph in {} changed", run.graph));
            }
            if drift.len() > 20 {
                drift.splice(20.., [format!("and {} more", drift.len() - 20)]);
            }
            if !drift.is_empty() {
                return Err(refuse(format!(
                    "--strict-resume: since the unfinished run {}:\n  {}",
                    earlier.run_id,
                    drift.join("\n  ")
                )));
            }
        }
        let mut batches = context.graph.tasks_of(&self.selection).map(|id| context.graph.task(id));
        batches.find_map(|task| super::batch::foreign_manifest(context, task)).map_or(
            Ok(()),
            |message| {
                let hint = "undo the change, move that file away, or run without --strict-resume";
                Err(Error::new(Exit::Refused, message).hint(hint))
            },
        )
    }
}
