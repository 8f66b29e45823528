//! The tasks of a random graph, and which of them reads which.

use fastrand::Rng;

pub const SOURCES: usize = 3;

/// The formatter edits the others. A tool's command is not ordered after it, and so reads this one.
pub const UNFORMATTED_SOURCE: usize = 2;

#[derive(Clone, Debug)]
pub struct Task {
    pub kind: Kind,
    pub repeats: Repeats,
    pub makes: Makes,
    pub source: usize,
    pub reads_source_by: SourceStyle,
    pub edges: Vec<Edge>,
    /// Without declaring them, it also reads the outputs of all that is upstream through `deps`.
    pub is_deep: bool,
    /// It keeps one bit of what it reads, so that rebuilds are cut off.
    pub is_lossy: bool,
    pub options: Vec<TaskOption>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Command,
    Group,
    Service,
    Batch(Axis),
}

/// Each gives the items 0, 1, … up to the number of rows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Axis {
    List,
    Range,
    /// A range, for persistent workers.
    Workers,
    Sheet,
    Glob,
    Param,
    /// Each package depends on the one before it.
    Workspace,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Repeats {
    Cached,
    Uncached,
    NonIdempotent,
    Once,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Makes {
    File,
    /// A file with a line that differs every time, under `normalize`.
    NoisyFile,
    /// It is absent if the task's number is even.
    OptionalFile,
    Wildcard,
    /// A folder with enough files for a pack and, but for an item's, an excluded one.
    Folder,
    Handoff,
    CollectLine,
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SourceStyle {
    Name,
    Glob,
    Git,
    Keyed,
    EnvFile,
    EnvInput,
    Env,
    ToolCommand,
    Param,
    Args,
    Observed,
    Depfile,
}

/// What changes how a task is declared or run, and not what it makes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TaskOption {
    Unstored,
    KeepOutputs,
    Pinned,
    Retries,
    Resources,
    FinishOnInterrupt,
    Tty,
    Interactive,
    ArgumentList,
    Shell,
    Dir,
    Included,
}

#[derive(Clone, Copy, Debug)]
pub struct Edge {
    pub from: usize,
    pub style: EdgeStyle,
    pub items: Items,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum EdgeStyle {
    Deps,
    /// An entry of the top-level `edges`.
    Listed,
    InputName,
    InputGlob,
}

/// Which items of a batch are read. Of any other task, `All`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Items {
    All,
    First,
    /// The one with the reader's id.
    Same,
}

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

pub fn one_in(random: &mut Rng, times: u8) -> bool {
    random.u8(..times) == 0
}

impl Kind {
    pub fn has_result(self) -> bool {
        matches!(self, Self::Command | Self::Batch(_))
    }
}

impl Edge {
    pub fn is_dep(&self) -> bool {
        matches!(self.style, EdgeStyle::Deps | EdgeStyle::Listed)
    }

    fn draw(random: &mut Rng, reader: Kind, from: usize, producer: &Task) -> Self {
        use EdgeStyle::*;
        let items = match (producer.kind, reader) {
            _ if producer.makes == Makes::CollectLine => Items::All,
            (Kind::Batch(_), Kind::Batch(_)) if !one_in(random, 3) => Items::Same,
            (Kind::Batch(_), _) => pick(random, &[Items::All, Items::All, Items::First]),
            _ => Items::All,
        };
        let has_inputs = producer.writes_files() && reader != Kind::Group;
        let style = match pick(random, &[Deps, Deps, Listed, InputName, InputGlob]) {
            InputName | InputGlob if !has_inputs => Deps,
            Listed if items != Items::All => Deps,
            style => style,
        };
        Self { from, style, items }
    }
}

impl Task {
    pub fn draw(random: &mut Rng, earlier: &[Task]) -> Self {
        use {Axis::*, Makes::*, Repeats::*};
        let kind = match random.u8(..12) {
            0 if !earlier.is_empty() => Kind::Group,
            1 => Kind::Service,
            2..6 => Kind::Batch(pick(
                random,
                &[List, Range, Workers, Sheet, Sheet, Axis::Glob, Axis::Param, Workspace],
            )),
            _ => Kind::Command,
        };
        let makes: &[Makes] = match kind {
            Kind::Group | Kind::Service => &[Nothing],
            Kind::Batch(Workers) => &[CollectLine],
            Kind::Batch(_) => &[File, File, OptionalFile, Wildcard, Folder, CollectLine, Nothing],
            Kind::Command => {
                &[File, File, NoisyFile, OptionalFile, Wildcard, Folder, Handoff, Nothing, Nothing]
            }
        };
        let repeats: &[Repeats] = match kind {
            Kind::Group | Kind::Service => &[Cached],
            _ => &[Cached, Cached, Cached, Cached, Cached, Uncached, NonIdempotent, Once],
        };
        // Many tasks form chains, in which a change can hide behind a result that stays the same.
        let is_link = random.bool();
        let mut edges = Vec::new();
        for (from, producer) in earlier.iter().enumerate() {
            let is_read = if is_link { from + 1 == earlier.len() } else { one_in(random, 3) };
            if is_read {
                edges.push(Edge::draw(random, kind, from, producer));
            }
        }
        let mut task = Self {
            kind,
            repeats: pick(random, repeats),
            makes: pick(random, makes),
            source: random.usize(..SOURCES),
            reads_source_by: SourceStyle::Name,
            edges,
            is_deep: random.bool() && kind.has_result(),
            is_lossy: one_in(random, 3),
            options: Vec::new(),
        };
        task.draw_source_style(random);
        task.draw_options(random);
        task
    }

    fn draw_source_style(&mut self, random: &mut Rng) {
        use SourceStyle::*;
        let mut styles = vec![Name, Glob, Git, Keyed, EnvFile, EnvInput, Env, ToolCommand, Args];
        if self.kind != Kind::Batch(Axis::Workers) {
            styles.push(Param);
            if self.is_idempotent() && self.kind != Kind::Service {
                styles.extend([Depfile, Depfile]);
                styles.extend(if cfg!(target_os = "linux") { &[Observed; 3][..] } else { &[] });
            }
        }
        self.reads_source_by = pick(random, &styles);
        if self.reads_source_by == ToolCommand {
            self.source = UNFORMATTED_SOURCE;
        }
    }

    fn draw_options(&mut self, random: &mut Rng) {
        use TaskOption::*;
        let is_plain = self.kind.has_result() && self.kind != Kind::Batch(Axis::Workers);
        let has_outputs = self.writes_files() && self.makes != Makes::CollectLine;
        let has_path_axis = matches!(self.kind, Kind::Batch(Axis::Glob | Axis::Workspace));
        let is_observed =
            matches!(self.reads_source_by, SourceStyle::Observed | SourceStyle::Depfile);
        let allowed = [
            (Unstored, has_outputs),
            (KeepOutputs, has_outputs),
            (Pinned, is_plain),
            (Retries, is_plain && self.is_idempotent()),
            (Resources, true),
            (FinishOnInterrupt, is_plain),
            (Tty, is_plain),
            (Interactive, is_plain && !is_observed && self.makes != Makes::CollectLine),
            (
                ArgumentList,
                self.kind == Kind::Command && self.reads_source_by != SourceStyle::Param,
            ),
            (Shell, true),
            (Dir, true),
            (Included, !has_path_axis),
        ];
        for (option, is_allowed) in allowed {
            if is_allowed && self.kind != Kind::Group && one_in(random, 7) {
                self.options.push(option);
            }
        }
    }

    pub fn has(&self, option: TaskOption) -> bool {
        self.options.contains(&option)
    }

    pub fn axis(&self) -> Option<Axis> {
        match self.kind {
            Kind::Batch(axis) => Some(axis),
            _ => None,
        }
    }

    pub fn is_idempotent(&self) -> bool {
        matches!(self.repeats, Repeats::Cached | Repeats::Uncached)
    }

    pub fn writes_files(&self) -> bool {
        !matches!(self.makes, Makes::Handoff | Makes::Nothing)
    }

    /// Whether its items have a value from their row, beside the id.
    pub fn reads_its_row(&self) -> bool {
        matches!(self.axis(), Some(Axis::Sheet | Axis::Glob | Axis::Param))
    }
}

/// The edges over which task `n` reads: its own, those of a group among them, and for a deep task all
/// that are upstream through `deps`.
pub fn reads(tasks: &[Task], n: usize) -> Vec<Read> {
    fn follow(tasks: &[Task], is_deep: bool, edge: &Edge, read: Read, all: &mut Vec<Read>) {
        if all.contains(&read) {
            return;
        }
        all.push(read);
        let producer = &tasks[edge.from];
        if edge.is_dep() && (is_deep || producer.kind == Kind::Group) {
            for next in producer.edges.iter().filter(|next| next.is_dep()) {
                let items = if next.items == Items::Same { read.items } else { next.items };
                follow(
                    tasks,
                    is_deep,
                    next,
                    Read { from: next.from, items, is_direct: false },
                    all,
                );
            }
        }
    }
    let mut all = Vec::new();
    for edge in &tasks[n].edges {
        let read = Read { from: edge.from, items: edge.items, is_direct: true };
        follow(tasks, tasks[n].is_deep, edge, read, &mut all);
    }
    // A handoff reaches only the tasks that have its task in `deps`.
    all.retain(|read| match tasks[read.from].makes {
        Makes::Handoff => read.is_direct,
        makes => makes != Makes::Nothing,
    });
    all
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Read {
    pub from: usize,
    pub items: Items,
    is_direct: bool,
}
