//! What a run records and says as it opens.

use std::io;

use super::Resume;
use super::launch::Launch;
use super::schedule::Board;
use crate::digest::Digest;
use crate::durable::Commit;
use crate::fingerprint::KeySchema;
use crate::runs::*;

impl Launch<'_> {
    /// Under a run key: the run's record, and what this workspace alone may know of its lineage.
    pub fn mirror_opening(&self, run: &Run) -> io::Result<()> {
        let (context, workspace) = (&self.prepared.context, self.session.workspace());
        let Markers { invalidated, started, .. } = &context.markers;
        let is_own =
            |start: &Option<Start>| start.as_ref().is_some_and(|it| it.lineage == run.lineage);
        let started = started.iter().filter(|(_, start)| is_own(start));
        let mut records = vec![context.dir().record()];
        records.extend(run.snapshot_id.map(|id| workspace.snapshot(id)));
        records.extend(invalidated.keys().map(|stem| workspace.invalidated().join(stem.json())));
        records.extend(started.map(|(stem, _)| workspace.started().join(stem.json())));
        context.mirror(&records)
    }

    pub fn with_snapshot(
        &self,
        (id, content): (Digest, Option<Vec<u8>>),
        commit: &mut Commit,
    ) -> io::Result<Run> {
        let context = &self.prepared.context;
        if let Some(content) = content {
            commit.put(&context.workspace().snapshot(id), &content)?;
        }
        Ok(Run { snapshot_id: Some(id), ..context.run.clone() })
    }

    pub fn opening_events(&self, run: &Run, board: &Board, warnings: Vec<String>) -> Vec<Stamped> {
        let (prepared, context) = (self.prepared, &self.prepared.context);
        let (reason, notable) = prepared.verdict();
        let (run_id, resumed, tasks, jobs) =
            (run.run_id, run.previous_run_id.is_some(), board.commands(), context.request.jobs);
        let mut events = vec![Event::RunStarted {
            run_id,
            resumed,
            reason,
            notable,
            tasks,
            up_to_date: board.counts.up_to_date,
            jobs,
            key_schema: KeySchema::Current as u32,
            run: Box::new(run.clone()),
        }];
        let mut warnings = [
            &self.session.warnings[..],
            &prepared.warnings,
            &warnings,
            &context.inputs.take_warnings(),
        ]
        .concat();
        if let Resume::Resumes { previous, .. } = &prepared.resume {
            events.extend(
                prepared
                    .drift(previous)
                    .filter(|changes| !changes.is_empty())
                    .map(|changes| Event::Drift { changes }),
            );
            warnings.extend(context.history.damage(previous.run_id));
        }
        let lost = context.checkpoints.lost();
        warnings.extend(
            lost.iter()
                .take(5)
                .map(|(task, cause)| format!("the checkpoint of `{task}` is lost: {cause}")),
        );
        warnings.extend(
            (lost.len() > 5).then(|| format!("{} more checkpoints are lost", lost.len() - 5)),
        );
        events.extend(warnings.into_iter().map(|message| Event::Warning { message }));
        events.into_iter().map(Stamped::from).collect()
    }
}
