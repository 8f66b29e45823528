//! Finds a program on `PATH`, as a shell in the task's folder would, and tells a shim from a tool.
//! A search is repeated only after something upstream has run, which may have installed another.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use hashbrown::HashMap;
use parking_lot::Mutex;
use rustix::fs::Access;

use super::error::InputError;
use super::stamp::Moment;
use super::variable::FileVariables;
use crate::graph::{PathId, Paths, Task};

/// Finds an executable file in the folders of `search`, a value of `PATH`. The result is relative
/// to `dir` if the folder that holds it is.
pub fn which(name: impl AsRef<Path>, search: &OsStr, dir: &Path) -> Option<PathBuf> {
    let name = name.as_ref();
    std::env::split_paths(search)
        .map(|folder| {
            if folder.as_os_str().is_empty() {
                Path::new(".").join(name)
            } else {
                folder.join(name)
            }
        })
        .find(|candidate| {
            let path = dir.join(candidate);
            path.is_file() && rustix::fs::access(&path, Access::EXEC_OK).is_ok()
        })
}

#[derive(Default)]
pub struct Tools {
    /// By the tool's name, the task's own `PATH` and its folder.
    located: Mutex<HashMap<String, Tool>>,
}

#[derive(Clone, Copy)]
pub struct Tool {
    /// The absolute path, with symlinks resolved.
    pub real: PathId,
    pub is_shim: bool,
    seen_at: Moment,
}

impl Tools {
    /// The file that a bare name in `tools` leads to, as of `since` or later.
    pub fn locate(
        &self,
        paths: &Paths,
        task: &Task,
        name: &str,
        from_files: &FileVariables,
        since: Moment,
    ) -> Result<Tool, InputError> {
        let of_files = || from_files.iter().find(|(name, _)| name == "PATH").map(|(_, it)| it);
        let own_path = task.options.env.get("PATH").or_else(of_files);
        let dir = task.options.dir.as_deref().unwrap_or("");
        // No `PATH` holds a NUL, so one tells "not set" from "empty".
        let query = [name, own_path.map_or("\0", |path| path), dir].join("\0");
        let known = self.located.lock().get(&query).copied();
        if let Some(tool) = known
            && tool.seen_at.is_fresh_for(since)
        {
            return Ok(tool);
        }

        let seen_at = Moment::now();
        let search = own_path.map(Into::into).or_else(|| std::env::var_os("PATH"));
        let Some(program) = which(name, &search.unwrap_or_default(), Path::new(dir)) else {
            return Err(InputError::NoTool(name.into()));
        };
        let program = Path::new(dir).join(program);
        let real = paths.intern(fs_err::canonicalize(&program)?.as_os_str().as_bytes());
        let tool = Tool { real, is_shim: is_shim(&program), seen_at };
        self.located.lock().insert(query, tool);
        Ok(tool)
    }
}

/// Whether a program is a version manager's shim.
///
/// pyenv, rbenv, asdf and mise keep their shims in a folder of that name. Those of rustup, mise and
/// Volta are links to one program, or for rustup copies of it.
pub(super) fn is_shim(program: &Path) -> bool {
    let is_in_shims = |path: &Path| path.parent().is_some_and(|folder| folder.ends_with("shims"));
    let Ok(real) = program.canonicalize() else { return false };
    let is_manager =
        |path: &Path| ["rustup", "mise", "volta-shim"].iter().any(|it| path.ends_with(it));
    let size = |path: &Path| path.metadata().map(|meta| meta.len()).ok();
    !is_manager(program)
        && (is_in_shims(program)
            || is_in_shims(&real)
            || is_manager(&real)
            || size(&real.with_file_name("rustup")) == size(&real))
}
