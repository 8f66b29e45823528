//! Finds a program on `PATH`, as a shell in the task's folder would, and tells a shim from a tool.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use hashbrown::HashMap;
use parking_lot::Mutex;
use rustix::fs::Access;

use super::{FileVariables, Found, InputError, Inputs, Moment};
use crate::graph::{PathId, Task};

/// The path is relative to `dir` if the entry of `search` that led to it is.
pub fn which(name: &str, search: &OsStr, dir: &Path) -> Option<PathBuf> {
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

/// By the tool's name, the task's own `PATH` and its folder.
#[derive(Default)]
pub struct Tools(Mutex<HashMap<String, Located>>);

#[derive(Clone, Copy)]
struct Located {
    seen: Moment,
    real: PathId,
    is_shim: bool,
}

impl Inputs<'_> {
    /// The file that a plain entry of `tools` leads to.
    pub(super) fn tool(
        &self,
        task: &Task,
        name: &str,
        from_files: &FileVariables,
        since: Moment,
    ) -> Result<(PathId, Found), InputError> {
        let of_files = || from_files.iter().find(|(name, _)| name == "PATH").map(|(_, it)| it);
        let own_path = task.options.env.get("PATH").or_else(of_files);
        let dir = task.options.dir.as_deref().unwrap_or("");
        let question = [name, own_path.map_or("\0", |path| path), dir].join("\0");
        let known = self.tools.0.lock().get(&question).copied().filter(|it| it.seen.serves(since));
        let located = match known {
            Some(located) => located,
            None => {
                let seen = Moment::now();
                let search = own_path.map(Into::into).or_else(|| std::env::var_os("PATH"));
                let found = which(name, &search.unwrap_or_default(), Path::new(dir));
                let found =
                    Path::new(dir).join(found.ok_or_else(|| InputError::NoTool(name.into()))?);
                let real =
                    self.graph.paths.intern(fs_err::canonicalize(&found)?.as_os_str().as_bytes());
                let located = Located { seen, real, is_shim: is_shim(&found) };
                self.tools.0.lock().insert(question, located);
                located
            }
        };
        if located.is_shim {
            self.warn_of_shim(task, name);
        }
        self.check_order(task, name, Some(located.real))?;
        Ok((located.real, self.files.follow(located.real, since)?))
    }

    pub(super) fn warn_of_shim(&self, task: &Task, name: &str) {
        if !task.options.tool_commands.iter().any(|command| command.contains(name)) {
            self.warn(format!(
                "the tool `{name}` is a version manager's shim, which stays the same when the version that it runs changes; in `tools`, write {{ run = \"{name} --version\" }}"
            ));
        }
    }
}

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
