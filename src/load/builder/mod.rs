//! The one graph builder, which every front end feeds. It interns names and paths, checks that each
//! output has one producer, infers edges and refuses cycles. It knows no file format: it takes
//! plain declarations, and its errors name a task, a field and an entry.

mod batch;
mod candidate;
mod candidates;
mod contradictions;
mod declaration;
mod edits;
mod error;
mod graph_builder;
mod ignored;
mod infer;
mod item_deps;
mod listed_inputs;
mod names;
mod path_templates;
mod placeholders;
mod shell;
mod split;
mod task;

pub use batch::check_argument_list;
pub use contradictions::input_within_outputs;
pub use declaration::{
    AxisDeclaration, BatchDeclaration, BuiltTask, ItemDepDeclaration, PathLists, TaskDeclaration,
};
pub use error::{BuildError, TaskField};
pub use graph_builder::GraphBuilder;
pub use shell::{
    check_placeholders_may_stand_in, is_whole_number, reference_variables, variable_name,
};
