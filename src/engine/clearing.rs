//! Making way for a task's outputs, with what the records tell of each file: whether the task made
//! it, an attempt may have, or someone else did.

use std::cell::LazyCell;
use std::io;
use std::os::unix::fs::MetadataExt;

use hashbrown::HashMap;
use jiff::{SignedDuration, Timestamp};

use super::context::{Context, file_failure};
use super::recorder::Recorder;
use crate::cache::{self, Bracketed, Clearing, InPlace, OutputError, Stored};
use crate::digest::Digest;
use crate::fingerprint::{Found, Moment};
use crate::graph::{Input, PathId, Task, below};
use crate::runs::{Event, Failure, read_ledger};

/// A file's times come from a clock that lags by up to one kernel tick.
const CLOCK_TICK: SignedDuration = SignedDuration::from_millis(10);

/// A run that crashed lived at most a heartbeat's interval after its last event.
const AFTER_LAST_EVENT: SignedDuration = SignedDuration::from_secs(6);

impl Context<'_> {
    /// Calls `clear` with the means to tell the task's own files among `current` from others.
    pub(super) fn with_clearing<T>(
        &self,
        task: &Task,
        current: &InPlace,
        displace: bool,
        clear: impl FnOnce(&Clearing) -> T,
    ) -> T {
        let memo = self.memos.get(&task.name);
        let read = |id: Option<Digest>| id.and_then(|id| self.cache.lookup(id).hit());
        // From the cheapest to the dearest, and each only if those before it do not know the file.
        let all_match = LazyCell::new(|| {
            memo.is_some_and(|memo| {
                !memo.needs_entry && memo.outputs == current.digest(&self.inputs, None)
            })
        });
        let remembered = LazyCell::new(|| read(memo.map(|memo| memo.entry)));
        let checkpointed = LazyCell::new(|| {
            read(self.history.last_checkpoint(&task.name).and_then(|c| c.entry()))
        });
        let is_recorded = |path: &[u8], found: &Found| {
            let has = |stored: &Option<Box<Stored>>| {
                stored.as_ref().is_some_and(|stored| stored.entry.made(path, found))
            };
            *all_match || has(&remembered) || has(&checkpointed)
        };
        let folder = displace.then(|| self.dir().displaced());
        clear(&Clearing {
            task,
            is_recorded: &is_recorded,
            is_from_attempt: &|path| self.is_from_attempt(task, path),
            displace_to: folder.as_deref(),
        })
    }

    /// Empties a task's outputs and makes their folders, for an execution. Returns what stays there:
    /// everything if `keep` is set, as for `keep_outputs`.
    pub(super) fn clear_outputs(
        &self,
        recorder: &Recorder,
        task: &Task,
        keep: bool,
    ) -> Result<HashMap<PathId, Found>, Failure> {
        let since = Moment::now();
        self.check_links(task, None, since)?;
        cache::make_room(&self.inputs, task, true)?;
        if keep {
            return cache::glance(&self.inputs, task).map_err(file_failure);
        }
        let current = cache::in_place(&self.inputs, task, since).map_err(file_failure)?;
        if current.files.is_empty() {
            return Ok(HashMap::new());
        }
        let paths = current.files.iter().map(|&(path, _)| path);
        self.graph.check_own(task, paths).map_err(OutputError::Shared)?;
        let displaced =
            self.with_clearing(task, &current, true, |it| it.clear(&self.inputs, &current.files));
        self.report_displaced(recorder, task, &displaced.map_err(file_failure)?)?;
        // One output's folder may have been another output.
        cache::make_room(&self.inputs, task, true)?;
        let bracketed = Bracketed::of(&self.inputs, task);
        let neighbours = current.files.into_iter();
        Ok(neighbours.filter(|&(path, _)| bracketed.is_neighbour(&self.inputs, path)).collect())
    }

    /// A file that looks like a source, among those that a task finds at its outputs the first time:
    /// both a glob of its outputs and one of its inputs cover it.
    pub(super) fn source_among(
        &self,
        task: &Task,
        found: &HashMap<PathId, Found>,
    ) -> Option<PathId> {
        let paths = &self.graph.paths;
        if found.is_empty() || self.memos.get(&task.name).is_some() {
            return None;
        }
        let is_input = |path: &[u8]| {
            task.inputs.iter().any(|input| match input {
                Input::Path(folder) => below(path, paths.bytes(*folder)).is_some(),
                Input::Tree(tree) => input.modified().is_none() && tree.glob.covers(path),
            })
        };
        let is_source = |&path: &PathId| {
            let path = paths.bytes(path);
            task.outputs.iter().any(|it| it.path().is_none() && it.covers(paths, path))
                && is_input(path)
                && !task.is_excluded(path)
        };
        let files = found.iter().filter(|(_, found)| matches!(found, Found::File(_)));
        let first =
            files.map(|(&path, _)| path).filter(is_source).min_by_key(|&it| paths.bytes(it));
        first.filter(|&path| !self.is_from_attempt(task, path))
    }

    /// Refuses an output that someone has made a symlink to a scratch disk. To displace it would
    /// send the data to this disk. `wanted` is the result that is about to be restored.
    pub(super) fn check_links(
        &self,
        task: &Task,
        wanted: Option<&Stored>,
        since: Moment,
    ) -> Result<(), OutputError> {
        let paths = &self.graph.paths;
        for (link, found) in cache::outward_links(&self.inputs, task, since)? {
            if self.graph.external_dirs.contains(&link) {
                return Err(OutputError::LeadsNowhere(paths.text(link).into_owned()));
            }
            let has_made = |stored: &Stored| stored.entry.made(paths.bytes(link), &found);
            let current = cache::in_place(&self.inputs, task, since)?;
            let is_recorded = |it: &Clearing| (it.is_recorded)(paths.bytes(link), &found);
            let is_own = wanted.is_some_and(has_made)
                || self.with_clearing(task, &current, false, is_recorded)
                || self.is_from_attempt(task, link);
            if !is_own {
                return Err(OutputError::Escapes(paths.text(link).into_owned()));
            }
        }
        Ok(())
    }

    /// Whether the file last changed while an attempt at the task was running.
    fn is_from_attempt(&self, task: &Task, path: PathId) -> bool {
        let Ok(meta) = self.graph.paths.path(path).symlink_metadata() else { return false };
        let Ok(changed) = Timestamp::new(meta.ctime(), meta.ctime_nsec() as i32) else {
            return false;
        };
        let mut runs = std::iter::once(self.run.clone()).chain(self.history.readable());
        let Some(run) = runs.find(|run| run.start_time <= changed + CLOCK_TICK) else {
            return false;
        };
        let (mut is_running, mut has_ended, mut last_event) = (false, false, run.start_time);
        let _ = read_ledger(&self.workspace().run(run.run_id).ledger(), |stamped| {
            last_event = stamped.time;
            match stamped.event {
                Event::TaskStarted { subject, .. } if *subject.name() == task.name => {
                    is_running |= stamped.time.duration_since(changed) <= CLOCK_TICK;
                }
                Event::TaskFinished { subject, .. } | Event::TaskRetrying { subject, .. }
                    if *subject.name() == task.name =>
                {
                    is_running &= stamped.time >= changed;
                    has_ended |= is_running;
                }
                _ => {}
            }
        });
        has_ended || (is_running && changed.duration_since(last_event) <= AFTER_LAST_EVENT)
    }

    pub(super) fn report_displaced(
        &self,
        recorder: &Recorder,
        task: &Task,
        files: &[PathId],
    ) -> io::Result<()> {
        if files.is_empty() {
            return Ok(());
        }
        recorder.emit(Event::Displaced {
            subject: self.subject(task, None),
            files: files.iter().map(|&file| self.graph.paths.text(file).into_owned()).collect(),
            to: self.dir().displaced().display().to_string(),
        })
    }
}
