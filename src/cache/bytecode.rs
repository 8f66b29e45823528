//! Python's bytecode among a task's outputs. Whoever imports from an output folder writes bytecode
//! into it, and rewrites what is there, so it never makes the outputs differ from their result.

use crate::fingerprint::Inputs;
use crate::graph::{Output, PathId, Task, is_in_bytecode_folder, names_bytecode};

/// Whether the path is in a bytecode folder, and the task does not declare bytecode as an output.
pub fn is_bytecode(inputs: &Inputs, task: &Task, path: PathId) -> bool {
    let paths = &inputs.graph.paths;
    let names_it = |output: &Output| names_bytecode(&output.declaration(paths));
    is_in_bytecode_folder(paths.bytes(path)) && !task.outputs.iter().any(names_it)
}
