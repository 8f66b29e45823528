//! What a task's depfile lists, as a trace would have shown it.

use std::os::unix::ffi::OsStrExt;

use crate::durable::if_present;
use crate::engine::context::Context;
use crate::graph::Task;
use crate::load::Depfile;
use crate::runs::{ErrorCode, Failure, file_failure};
use crate::tracer::{Access, Follow, Recorder, Uses};

/// Unless the command `shares_files` with this machine, an absolute path means nothing here. A depfile
/// that is missing lists nothing: whether it may be is decided as for any other output.
pub fn listed_accesses(
    context: &Context,
    task: &Task,
    shares_files: bool,
) -> Result<Vec<Access>, Failure> {
    let Some(path) = &task.options.depfile else { return Ok(Vec::new()) };
    let is_file = std::path::Path::new(path).is_file();
    let text = if is_file { if_present(fs_err::read(path)).map_err(file_failure)? } else { None };
    let refuse = |cause: String| {
        let hint = "have the command write it as `cc -MD` does";
        Failure::new(
            ErrorCode::TaskFailed,
            format!("its depfile `{path}` cannot be used: {cause}; {hint}"),
        )
    };
    let depfile = Depfile::parse(&text.unwrap_or_default()).map_err(|it| refuse(it.to_string()))?;
    let dir =
        fs_err::canonicalize(task.options.dir.as_deref().unwrap_or(".")).map_err(file_failure)?;
    let mut recorder = Recorder::new(&context.inputs.root);
    for name in depfile.prerequisites.iter().filter(|it| shares_files || !it.starts_with(b"/")) {
        recorder.record_tree(dir.as_os_str().as_bytes(), name, Follow::Yes, Uses::READ);
    }
    recorder.finish().map_err(refuse)
}
