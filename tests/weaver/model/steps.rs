//! A history is a list of steps: some changes, and then a run, which may be struck.

use fastrand::Rng;

use super::tasks::*;
use super::world::{Action, MAX_ROWS, Storage, World};

#[derive(Clone, Copy, Debug)]
pub enum Change {
    /// There are few values, so that many edits are reverts.
    Source {
        source: usize,
        value: u64,
        is_unformatted: bool,
    },
    Command {
        task: usize,
        version: u64,
    },
    Row {
        id: usize,
        value: u64,
    },
    RowCount(usize),
    ReverseSheet,
    DeleteOutput(Action),
    /// The user writes over an output.
    Scribble(Action),
    /// The task's first attempt fails in the next run.
    Fail(usize),
    LoseIndex,
    Invalidate(usize),
    CleanOutputs,
    RemoveOldRuns,
    EmptyCache,
    /// The outputs and `.weaver/` are gone.
    NewMachine,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request {
    Everything,
    Target(usize),
    Shard(u8),
    NoResume,
    CleanMode,
    Resume,
    Retry(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Strike {
    Kill,
    Terminate,
    PowerCut,
}

impl Change {
    pub fn draw(random: &mut Rng, world: &World) -> Self {
        let task = random.usize(..world.tasks.len());
        let action = pick(random, &world.actions_of(task));
        match random.u8(..32) {
            0..10 => {
                let source = random.usize(..SOURCES);
                let is_unformatted = source != UNFORMATTED_SOURCE && one_in(random, 3);
                Self::Source { source, value: random.u64(1..5), is_unformatted }
            }
            10..13 => Self::Command { task, version: random.u64(..2) },
            13..15 => Self::Row { id: random.usize(..world.rows.len()), value: random.u64(1..4) },
            15..18 => Self::RowCount(random.usize(1..=MAX_ROWS)),
            18 => Self::ReverseSheet,
            19..21 => Self::DeleteOutput(action),
            21..23 => Self::Scribble(action),
            23..26 => Self::Fail(task),
            26 => Self::LoseIndex,
            27 => Self::Invalidate(task),
            28 => Self::CleanOutputs,
            29 => Self::RemoveOldRuns,
            30 => Self::EmptyCache,
            _ => Self::NewMachine,
        }
    }
}

impl Request {
    /// One that starts a run of its own, and does not ask for a resume.
    pub fn draw(random: &mut Rng, world: &World) -> Self {
        let task = random.usize(..world.tasks.len());
        // A shard has a run key of its own, and a batch with edges of its own has no shards.
        let has_shards = world.storage != Storage::RunKey
            && world.tasks.iter().all(|task| task.axis() != Some(Axis::Workspace));
        match random.u8(..16) {
            0..3 if world.tasks[task].kind.has_result() => Self::Target(task),
            3 if has_shards => Self::Shard(random.u8(1..=2)),
            4 => Self::NoResume,
            5 => Self::CleanMode,
            _ => Self::Everything,
        }
    }

    pub fn arguments(self, world: &World) -> String {
        match self {
            Self::Everything => "run".into(),
            Self::Target(n) if world.tasks[n].reads_source_by == SourceStyle::Args => {
                format!("run {} -- {}", world.name(n), world.sources[world.tasks[n].source])
            }
            Self::Target(n) => format!("run {}", world.name(n)),
            Self::Shard(n) => format!("run --shard {n}/2"),
            Self::NoResume => "run --no-resume".into(),
            Self::CleanMode => "run --mode clean".into(),
            Self::Resume => "resume".into(),
            Self::Retry(n) => format!("retry {}", world.name(n)),
        }
    }
}
