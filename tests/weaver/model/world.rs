//! A random project: its tasks, its settings, and the sources as they are now.

use fastrand::Rng;

use super::tasks::*;

pub const MAX_ROWS: usize = 3;

#[derive(Clone, Debug)]
pub struct World {
    pub tasks: Vec<Task>,
    pub storage: Storage,
    pub has_formatter: bool,
    /// `out` is a symlink that `external_dirs` lists.
    pub has_scratch_disk: bool,
    /// Every run has `--observe`.
    pub observes_all: bool,
    /// The sources' parameters come from `--set`, and those in the file are wrong.
    pub sets_params: bool,
    /// Part of each task's command.
    pub versions: Vec<u64>,
    pub sources: [u64; SOURCES],
    /// Whether a source's file has a comment, which the formatter removes.
    pub is_unformatted: [bool; SOURCES],
    /// The value of each row.
    pub rows: Vec<u64>,
    /// The sample sheet is in reverse order, and its unused column differs.
    pub is_sheet_reversed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Storage {
    Local,
    CacheDir,
    Remote,
    RunKey,
}

/// A task, or an item of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Action {
    pub task: usize,
    pub item: Option<usize>,
}

impl Action {
    /// From a name such as `t3`, `part:t3` or `t3[r=rows/1.row]`. The formatter has none.
    pub fn named(name: &str) -> Option<Self> {
        let digits = name.chars().filter_map(|it| it.to_digit(10));
        let mut digits = digits.map(|digit| digit as usize);
        Some(Self { task: digits.next()?, item: digits.next() })
    }
}

impl World {
    pub fn draw(random: &mut Rng) -> Self {
        use Storage::*;
        let mut tasks = Vec::new();
        for _ in 0..random.usize(3..=9) {
            tasks.push(Task::draw(random, &tasks));
        }
        let storages: &[Storage] = if cfg!(feature = "remote") {
            &[Local, Local, CacheDir, Remote, RunKey]
        } else {
            &[Local, CacheDir]
        };
        Self {
            versions: vec![0; tasks.len()],
            tasks,
            storage: pick(random, storages),
            has_formatter: one_in(random, 3),
            has_scratch_disk: one_in(random, 4),
            observes_all: one_in(random, 5) && cfg!(target_os = "linux"),
            sets_params: random.bool(),
            sources: [1; SOURCES],
            is_unformatted: [false; SOURCES],
            rows: vec![1; 2],
            is_sheet_reversed: false,
        }
    }

    pub fn name(&self, n: usize) -> String {
        let folder = if self.tasks[n].has(TaskOption::Included) { "part:" } else { "" };
        format!("{folder}t{n}")
    }

    /// The actions of task `n` that a reader with this id names.
    pub fn actions(&self, n: usize, items: Items, reader: Option<usize>) -> Vec<Action> {
        let ids = match (self.tasks[n].axis(), items) {
            (None, _) => vec![None],
            (Some(_), Items::All) => (0..self.rows.len()).map(Some).collect(),
            (Some(_), Items::First) => vec![Some(0)],
            (Some(_), Items::Same) => vec![reader],
        };
        ids.into_iter().map(|item| Action { task: n, item }).collect()
    }

    pub fn actions_of(&self, n: usize) -> Vec<Action> {
        self.actions(n, Items::All, None)
    }

    /// What the paths of task `n`'s outputs begin with. `id` stands for an item's.
    pub fn stem(&self, n: usize, id: &str) -> String {
        match self.tasks[n].kind {
            Kind::Batch(_) => format!("out/t{n}/{id}"),
            _ => format!("out/t{n}"),
        }
    }

    /// The file that holds the number of task `n`.
    pub fn file(&self, n: usize, id: &str) -> String {
        let stem = self.stem(n, id);
        match self.tasks[n].makes {
            Makes::Wildcard => format!("{stem}_x.txt"),
            Makes::Folder => format!("{stem}/number.txt"),
            Makes::CollectLine => format!("out/t{n}.jsonl"),
            _ => format!("{stem}.txt"),
        }
    }

    pub fn file_of(&self, action: Action) -> String {
        self.file(action.task, &action.item.unwrap_or(0).to_string())
    }
}
