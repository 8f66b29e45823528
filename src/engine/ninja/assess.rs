//! Decides what the result of an edge's command is good for, and what it must observe.

use std::path::Path;

use hashbrown::HashSet;
use jiff::Timestamp;

use super::commands::{is_plain_compile, leading_words, only_touches, text};
use super::date_macros;
use super::edits::{changed_upstream, note_edits};
use super::effects::Effects;
use super::inputs::direct;
use super::prerequisites::{self, Prerequisites};
use super::timed::{TimedCause, cause_beforehand, timed_inputs};
use crate::engine::context::Context;
use crate::engine::observe::survey::{Survey, Witness};
use crate::fingerprint::{
    Base, Coverage, Fingerprint, Moment, Observation, PathState, Seen, View, which,
};
use crate::graph::{NinjaEdge, PathId, Task};
use crate::tracer::{Access, Follow, Found, Recorder, Uses};

/// A command that has succeeded.
pub struct SucceededEdge<'a> {
    pub task: &'a Task,
    pub edge: &'a NinjaEdge,
    /// As it was when the command started.
    pub fingerprint: &'a Fingerprint,
    pub started: Timestamp,
    /// It would run again whatever its result is.
    pub always_runs: bool,
    pub prerequisites: &'a Prerequisites,
}

/// Each text says why the result is not cached.
#[derive(Clone)]
pub enum Keeping {
    Cached,
    InPlace(String),
    Timed(String),
}

pub struct EdgeAssessment {
    pub keeping: Keeping,
    pub coverage: Coverage,
    /// Those of the side files are added later, as the files are captured.
    pub observations: Vec<Observation>,
    pub side_files: Vec<PathId>,
    /// What the command has changed besides its own files.
    pub edited: Vec<PathId>,
    /// It may have changed anything.
    pub has_unseen_effects: bool,
    /// The command has changed one of its own inputs, so the result belongs to the key as it is now.
    pub has_edited_input: bool,
    /// Something else changed this path while the command ran, so the result belongs to no key.
    pub changed: Option<PathId>,
}

/// `accesses` is the command's whole trace, or why there is none.
pub fn assess_edge(
    context: &Context,
    ended: &SucceededEdge,
    accesses: Result<Vec<Access>, String>,
) -> EdgeAssessment {
    let mut assessed = match (why_timed(context, ended), accesses) {
        (Some(cause), accesses) => {
            let edited = match accesses {
                Ok(accesses) => {
                    Effects::of(context, ended.task, ended.edge, accesses, &HashSet::new()).edited
                }
                Err(_) if only_touches(ended.task) || ended.edge.generator => Vec::new(),
                Err(_) => changed_upstream(
                    context,
                    ended.task,
                    context.inputs.files.clock.at(ended.started),
                ),
            };
            EdgeAssessment { edited, ..timed(context, ended, cause) }
        }
        (None, Ok(accesses)) => traced(context, ended, accesses),
        (None, Err(_)) if is_plain_compile(ended.task) => untraced_compile(context, ended),
        (None, Err(cause)) => {
            timed(context, ended, TimedCause::Other(format!("it was not observed: {cause}").into()))
        }
    };
    check_inputs(context, ended, &mut assessed);
    note_edits(context, ended.task, &assessed.edited);
    add_expected_files(context, ended, &mut assessed);
    assessed
}

fn why_timed(context: &Context, ended: &SucceededEdge) -> Option<TimedCause> {
    let now = Moment::now();
    let of_output = |path| {
        let name = context.graph.paths.text(path);
        match context.inputs.files.stat(path, now).unwrap_or(PathState::Missing) {
            PathState::Missing => {
                Some(TimedCause::Other(format!("it does not create {name}").into()))
            }
            PathState::Special => {
                Some(TimedCause::Other(format!("{name} is no regular file").into()))
            }
            PathState::File(file) if file.size() == 0 => Some(TimedCause::Stamp),
            _ => None,
        }
    };
    let beforehand = cause_beforehand(context, ended.task)
        .or(ended.always_runs.then_some(TimedCause::Other("it always runs".into())));
    beforehand.or_else(|| ended.task.output_paths().find_map(of_output))
}

impl EdgeAssessment {
    fn new(keeping: Keeping, coverage: Coverage) -> Self {
        Self {
            keeping,
            coverage,
            observations: Vec::new(),
            side_files: Vec::new(),
            edited: Vec::new(),
            has_unseen_effects: false,
            has_edited_input: false,
            changed: None,
        }
    }

    pub fn observe(&mut self, context: &Context, path: PathId, seen: Seen, is_leftover: bool) {
        let path = context.graph.paths.bytes(path).to_vec();
        let base = if path.starts_with(b"/") { Base::Root } else { Base::Workspace };
        self.observations.push(Observation { base, path, seen, is_leftover });
    }

    /// The first reason is kept.
    fn keep_in_place(&mut self, cause: impl FnOnce() -> Option<String>) {
        if let Keeping::Cached = self.keeping
            && let Some(cause) = cause()
        {
            self.keeping = Keeping::InPlace(cause);
        }
    }
}

fn timed(context: &Context, ended: &SucceededEdge, cause: TimedCause) -> EdgeAssessment {
    let SucceededEdge { task, edge, .. } = *ended;
    let files = &context.inputs.files;
    let now = Moment::now();
    let is_stamp = matches!(cause, TimedCause::Stamp) && !only_touches(task);
    let mut assessed = EdgeAssessment::new(Keeping::Timed(cause.to_string()), Coverage::Timed);
    assessed.has_unseen_effects = is_stamp || edge.generator;
    let listed = ended.prerequisites.iter().map(|name| prerequisites::local(context, name));
    let started = files.clock.at(ended.started);
    for path in timed_inputs(context, task).into_iter().chain(listed) {
        assessed.observe(
            context,
            path,
            files.modified(path, now).map_or(Seen::Absent, Seen::Modified),
            false,
        );
        // An edge upstream may have written its output within the same tick of the clock.
        let is_newer = matches!(files.stat(path, now), Ok(PathState::File(file)) if file.has_changed_after(started));
        if is_newer && context.graph.named_producer(path).is_none() && !may_edit_inputs(edge) {
            assessed.changed.get_or_insert(path);
        }
    }
    // Ninja may run the edge in its turn, with another command, and leave the same bytes.
    for (path, time) in
        task.output_paths().filter_map(|path| Some((path, files.modified(path, now)?)))
    {
        assessed.observe(context, path, Seen::Modified(time), true);
    }
    assessed
}

/// Ninja takes such an edge to have seen its inputs as they are when it ends.
fn may_edit_inputs(edge: &NinjaEdge) -> bool {
    edge.restat || edge.generator
}

/// What the depfile lists, as a trace would have shown it, and any further programs.
fn listed_accesses<'p>(
    context: &Context,
    ended: &SucceededEdge,
    programs: impl Iterator<Item = &'p [u8]>,
) -> Vec<Access> {
    let root = &context.inputs.root;
    let mut recorder = Recorder::new(root);
    for name in ended.prerequisites {
        recorder.record(root, name, Follow::Yes, Uses::READ);
    }
    for name in programs {
        recorder.record(root, name, Follow::Yes, Uses::READ);
    }
    recorder.finish().unwrap_or_default()
}

fn traced(context: &Context, ended: &SucceededEdge, mut accesses: Vec<Access>) -> EdgeAssessment {
    let listed = listed_accesses(context, ended, std::iter::empty());
    let listed_paths: Vec<Vec<u8>> = listed.iter().map(|it| it.path.clone()).collect();
    let listed_paths: HashSet<&[u8]> = listed_paths.iter().map(|path| &path[..]).collect();
    let mut unseen = listed_paths.clone();
    for access in &mut accesses {
        // A compiler's cache may only stat a header, and go by what it knows of it.
        access.uses.read |= unseen.remove(&access.path[..]) && !access.uses.written;
    }
    accesses.extend(listed.into_iter().filter(|it| unseen.contains(&it.path[..])));

    let effects = Effects::of(context, ended.task, ended.edge, accesses, &listed_paths);
    if effects.has_nested_build {
        return EdgeAssessment {
            has_unseen_effects: true,
            edited: effects.edited,
            ..timed(context, ended, TimedCause::Other("it runs a build of its own".into()))
        };
    }
    let name = |path| context.graph.paths.text(path);
    let mut assessed = EdgeAssessment::new(Keeping::Cached, Coverage::Traced);
    assessed.keep_in_place(|| {
        Some(format!("it writes {}, which is not its own", name(*effects.edited.first()?)))
    });
    assessed.keep_in_place(|| {
        Some(format!("it used the {} that was there before", name(effects.old_output?)))
    });
    assessed.keep_in_place(|| {
    let now = Moment::now();
    let is_linked = |&path: &PathId| matches!(context.inputs.files.stat(path, now), Ok(PathState::File(it)) if it.has_other_names());
    Some(format!("{} is a hard link", name(ended.task.output_paths().chain(effects.side_files.iter().copied()).find(is_linked)?)))
});
    add_reads(context, ended, &effects.reads, Witness::Tracer { has_failed: false }, &mut assessed);
    EdgeAssessment { side_files: effects.side_files, edited: effects.edited, ..assessed }
}

fn untraced_compile(context: &Context, ended: &SucceededEdge) -> EdgeAssessment {
    let search = std::env::var_os("PATH").unwrap_or_default();
    let find = |word: &str| {
        if word.contains('/') { Some(word.into()) } else { which(word, &search, Path::new("")) }
    };
    let programs: Vec<_> =
        leading_words(ended.task).filter_map(find).filter(|path| path.is_file()).collect();
    let accesses = listed_accesses(
        context,
        ended,
        programs.iter().map(|path| path.as_os_str().as_encoded_bytes()),
    );
    let mut assessed = EdgeAssessment::new(Keeping::Cached, Coverage::Untraced);
    let started = context.inputs.files.clock.at(ended.started);
    add_reads(context, ended, &accesses, Witness::Depfile { started }, &mut assessed);
    assessed.keep_in_place(|| {
        ended
            .prerequisites
            .is_empty()
            .then(|| "it was not observed, and its depfile is empty".into())
    });
    for name in leading_words(ended.task).filter(|word| !word.contains('/')) {
        let seen =
            Seen::Program(context.inputs.places().locate_program(name.as_bytes(), Moment::START));
        assessed.observations.push(Observation {
            base: Base::SearchPath,
            path: name.into(),
            seen,
            is_leftover: false,
        });
    }
    assessed
}

fn add_reads(
    context: &Context,
    ended: &SucceededEdge,
    reads: &[Access],
    witness: Witness,
    assessed: &mut EdgeAssessment,
) {
    let SucceededEdge { task, .. } = *ended;
    let paths = &context.graph.paths;
    let survey = Survey::of(context, task, &View::new(&context.inputs, task), reads, witness);
    assessed.changed = survey.problems.iter().find(|it| it.is_change()).map(|it| it.path());
    // The key has the declared ones.
    let declared: HashSet<&[u8]> =
        direct(task).iter().map(|input| paths.bytes(input.path)).collect();
    let is_declared =
        |it: &Observation| matches!(it.seen, Seen::File { .. }) && declared.contains(&it.path[..]);
    assessed.observations.extend(survey.observations.into_iter().filter(|it| !is_declared(it)));

    let files = reads.iter().filter(|it| it.uses.read && matches!(it.found, Found::File(_)));
    let mut files = files.map(|it| paths.intern(context.inputs.places().local(&it.path)));
    assessed.keep_in_place(|| {
        let response = ended.edge.rspfile.as_ref().map_or(&[][..], |it| &it.content);
        let user = match date_macros::is_in(text(task).as_bytes()) || date_macros::is_in(response) {
            true => "its command".into(),
            false => paths.text(files.find(|&path| date_macros::is_in_file(context, path))?),
        };
        Some(format!("{user} uses __DATE__, __TIME__ or __TIMESTAMP__"))
    });
}

/// Looks for declared inputs that have changed since the command started.
fn check_inputs(context: &Context, ended: &SucceededEdge, assessed: &mut EdgeAssessment) {
    let now = Moment::now();
    let is_timed = matches!(assessed.keeping, Keeping::Timed(_));
    for (path, then) in ended.fingerprint.files() {
        // A command that links to its input moves that file's change time.
        let is_same = |state: PathState| match (state, then) {
            (PathState::File(now), PathState::File(then)) => {
                (now.digest, now.modified()) == (then.digest, then.modified())
            }
            _ => state == then,
        };
        if context.inputs.files.follow(path, now).is_ok_and(is_same) {
            continue;
        }
        let is_its_own_doing =
            if is_timed { may_edit_inputs(ended.edge) } else { assessed.edited.contains(&path) };
        if is_its_own_doing {
            assessed.has_edited_input = true;
        } else {
            assessed.changed.get_or_insert(path);
        }
        if is_timed && context.graph.named_producer(path).is_some() {
            assessed.edited.push(path);
        }
    }
}

/// Ninja runs an edge each time if an output of it is missing, or its depfile, or a file that that names.
/// An output outside the build folder is observed too, because a
/// result cannot hold it.
fn add_expected_files(context: &Context, ended: &SucceededEdge, assessed: &mut EdgeAssessment) {
    let paths = &context.graph.paths;
    let now = Moment::now();
    let view = View::new(&context.inputs, ended.task);
    let depfile = ended.edge.kept_depfile().map(|name| paths.intern(name));
    for path in ended.task.output_paths().chain(depfile) {
        let name = paths.text(path);
        match view.look(path, now, |_| name.starts_with('/')) {
            Seen::Absent => {
                assessed.observe(context, path, Seen::Lacking, true);
                assessed.keep_in_place(|| Some(format!("it does not create {name}")));
            }
            seen if name.starts_with('/') => {
                assessed.observe(context, path, seen, true);
                assessed.keep_in_place(|| Some(format!("{name} is outside the build folder")));
            }
            _ if Some(path) == depfile => assessed.side_files.push(path),
            _ => {}
        }
    }
    for name in ended.prerequisites {
        let path = prerequisites::local(context, name);
        let is_missing = |since| context.inputs.files.modified(path, since).is_none();
        if is_missing(Moment::START) && is_missing(now) && rustix::fs::stat(&name[..]).is_err() {
            assessed.observe(context, path, Seen::Lacking, false);
            assessed.keep_in_place(|| {
                Some(format!("its depfile names {}, which does not exist", paths.text(path)))
            });
        }
    }
}
