//! The model of a graph: tasks, paths, edges, globs and the graph hash, held as vectors that integer
//! ids index. It reads no file and knows no file format; `load` builds it and validates it.

pub mod batch;
mod command;
mod dag;
mod glob;
mod hash;
mod input;
mod item_edges;
mod model;
mod nearest;
mod ninja;
mod options;
mod output;
mod owners;
mod params;
mod paths;
mod quote;
mod relatives;
mod selection;
mod service_needs;
mod special_names;
mod target;
mod task;
mod task_id;
mod units;

pub use self::glob::{
    Cursor, Glob, NameFilter, Reach, Segment, alternatives, escape, has_extension, has_wildcards,
};
pub use command::{Command, is_posix_shell, runs_posix_shell};
pub use dag::{Cycle, Dag, Node};
pub use hash::add_command;
pub use input::{Excludes, Input, Tree, TreeKind, is_excluded, sort_inputs};
pub use item_edges::{ItemEdges, Wait};
pub use model::{Graph, Retention, UnknownTask};
pub use nearest::{did_you_mean, nearest};
pub use ninja::{Deps, Dyndep, EdgeInput, NinjaEdge, NinjaGraph, ResponseFile};
pub use options::{Arguments, KeyedInput, OnInterrupt, Options, Pool, PoolId, Ready};
pub use output::{Output, OutputRules, sort_outputs};
pub use owners::{Overlap, Owners};
pub use params::{TaskParams, UsedParam, missing_path_hint};
pub use paths::{
    PathId, Paths, as_path, below, is_outside, normalize, path_from, path_in, path_inside,
};
pub use quote::quoted;
pub use relatives::{Relatives, SetId};
pub use selection::{Selection, find_targets};
pub use service_needs::ServiceNeeds;
pub use special_names::{
    BYTECODE_FOLDER, RESERVED_NAMES, STATE_DIR, is_in_bytecode_folder, names_bytecode,
};
pub use target::Target;
pub use task::{Task, TaskKind};
pub use task_id::{TaskId, TaskName};
pub use units::{Size, Span};
