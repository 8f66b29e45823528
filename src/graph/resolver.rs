//! From the text of inputs and outputs to paths and globs, for tasks and for their items.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;

use hashbrown::HashMap;

use super::paths::{self, Paths};
use super::problem::{Problem, Site};
use super::task::{Excludes, is_excluded};
use super::*;

/// The most bytes in a name, a path or a glob.
pub const MAX_NAME: usize = 4096;

pub struct Resolver<'a> {
    pub paths: &'a Paths,
    /// The workspace's absolute path, with which an absolute path may begin.
    pub root: &'a str,
    pub graph_file: &'a str,
    globs: HashMap<String, Arc<Glob>>,
}

/// What is wrong with one path, and what to do.
pub struct BadPath(pub String, pub &'static str);

pub enum Pattern {
    Path(PathId),
    Glob(Arc<Glob>),
}

impl<'a> Resolver<'a> {
    pub fn new(paths: &'a Paths, root: &'a str, graph_file: &'a str) -> Self {
        Self { paths, root, graph_file, globs: HashMap::new() }
    }

    pub fn spelling<'t>(&self, text: &'t str) -> Result<Cow<'t, str>, BadPath> {
        if text.is_empty() {
            return Err(BadPath(
                "a path is empty".into(),
                "remove it, or write `.` for the workspace",
            ));
        }
        if text.len() > MAX_NAME {
            return Err(BadPath(format!("a path is longer than {MAX_NAME} bytes"), "shorten it"));
        }
        let path = paths::normalize(text);
        if paths::is_outside(path.as_bytes())
            && !self.root.is_empty()
            && let absolute = Path::new(self.root).join(&*path)
            && let absolute = paths::normalize(absolute.to_str().unwrap_or_default())
            && let Some(inside) = paths::below(absolute.as_bytes(), self.root.as_bytes())
        {
            return Ok(paths::normalize(&String::from_utf8_lossy(inside)).into_owned().into());
        }
        Ok(path)
    }

    pub fn glob(&self, text: &str) -> Result<Glob, BadPath> {
        Glob::parse(&self.spelling(text)?).map_err(|cause| {
            let hint = "write `\\` before a `*`, `?`, `[` or `{` that is part of the name";
            BadPath(format!("`{text}` is not a valid glob: {cause}"), hint)
        })
    }

    pub fn pattern(&mut self, text: &str) -> Result<Pattern, BadPath> {
        if !glob::has_wildcards(text) {
            return Ok(Pattern::Path(self.paths.intern(self.spelling(text)?.as_bytes())));
        }
        let glob = match self.globs.get(text) {
            Some(glob) => glob.clone(),
            None => Arc::new(self.glob(text)?),
        };
        if glob.is_literal() {
            return Ok(Pattern::Path(self.paths.intern(glob.base())));
        }
        self.globs.entry_ref(text).or_insert_with(|| glob.clone());
        Ok(Pattern::Glob(glob))
    }

    /// `None` for a named file that an exclusion takes out again.
    pub fn input(&mut self, text: &str, excludes: &Excludes) -> Result<Option<Input>, BadPath> {
        Ok(match self.pattern(text)? {
            Pattern::Path(path) if is_excluded(excludes, self.paths.bytes(path)) => None,
            Pattern::Path(path) => Some(Input::Path(path)),
            Pattern::Glob(glob) => {
                Some(Input::Tree(Arc::new(Tree::new(TreeKind::Plain, glob, excludes.clone()))))
            }
        })
    }

    /// The `patterns` are `!` entries without their `!`. An error has the one that is bad.
    pub fn excludes<'t>(
        &self,
        patterns: impl Iterator<Item = &'t str>,
    ) -> Result<Excludes, (&'t str, BadPath)> {
        let globs = patterns.map(|text| self.glob(text).map_err(|bad| (text, bad)));
        let mut globs = globs.collect::<Result<Vec<_>, _>>()?;
        globs.sort_by(|a, b| a.text().cmp(b.text()));
        globs.dedup_by(|a, b| a.text() == b.text());
        Ok((!globs.is_empty()).then(|| globs.into()))
    }

    /// A path too, as a glob.
    pub fn as_glob(&mut self, text: &str) -> Result<Arc<Glob>, BadPath> {
        Ok(match self.pattern(text)? {
            Pattern::Path(path) => Arc::new(Glob::literal(&self.paths.text(path))),
            Pattern::Glob(glob) => glob,
        })
    }

    pub fn git_folder(&mut self, text: &str) -> Result<Arc<Glob>, BadPath> {
        let glob = self.as_glob(text)?;
        if !glob.is_literal() || text.starts_with('!') {
            let hint = "name one folder, and leave parts of it out with `!` entries beside it";
            return Err(BadPath(format!("`git` takes a folder, and `{text}` is a pattern"), hint));
        }
        Ok(glob)
    }

    pub fn output(&mut self, text: &str) -> Result<Output, BadPath> {
        let output = match self.pattern(text)? {
            Pattern::Path(path) => Output::Path(path),
            Pattern::Glob(glob) => Output::Glob(glob),
        };
        let base = match &output {
            Output::Path(path) => self.paths.bytes(*path),
            Output::Glob(glob) => glob.base().as_bytes(),
        };
        let reserved =
            |name: &[u8]| RESERVED_NAMES.iter().any(|r| name.eq_ignore_ascii_case(r.as_bytes()));
        let covers = |path: &str| output.covers(self.paths, path.as_bytes());
        let fault = if paths::is_outside(base) {
            "leaves the workspace"
        } else if covers(".") {
            "is the workspace itself"
        } else if base.split(|&byte| byte == b'/').any(reserved)
            || (base == b"." && RESERVED_NAMES.into_iter().any(covers))
        {
            "covers `.git` or `.weaver`"
        } else if covers(self.graph_file) {
            "covers the graph file"
        } else {
            return Ok(output);
        };
        let hint =
            "outputs are cleared before their task runs; give them a folder such as `build/`";
        Err(BadPath(format!("the output `{text}` {fault}"), hint))
    }
}

pub fn sort_inputs(mut inputs: Vec<Input>, paths: &Paths) -> Box<[Input]> {
    inputs.sort_by(|a, b| a.sort_key(paths).cmp(&b.sort_key(paths)));
    inputs.dedup_by(|a, b| a.sort_key(paths) == b.sort_key(paths));
    inputs.into()
}

pub fn sort_outputs(mut outputs: Vec<Output>, paths: &Paths) -> Box<[Output]> {
    outputs.sort_by(|a, b| a.declaration(paths).cmp(&b.declaration(paths)));
    outputs.dedup_by(|a, b| a.declaration(paths) == b.declaration(paths));
    outputs.into()
}

impl BadPath {
    pub fn at(self, task: TaskId, field: &str, text: &str) -> Problem {
        Site::task(task).field(field).element(text).problem(self.0, self.1)
    }
}
