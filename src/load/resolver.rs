//! From the text of inputs and outputs to interned paths and compiled globs, for tasks and for
//! items alike. An output that it returns lies inside the workspace and is safe to clear.

use std::borrow::Cow;
use std::sync::Arc;

use hashbrown::HashMap;

use super::diagnostic::Diagnostic;
use super::limits::MAX_NAME;
use crate::graph::{
    Excludes, Glob, Graph, Input, Output, PathId, Paths, RESERVED_NAMES, TreeKind, has_wildcards,
    is_excluded, is_outside, normalize, path_inside,
};

/// By their text, so that a glob that many tasks declare is compiled once.
pub type GlobCache = HashMap<String, Arc<Glob>>;

pub struct Resolver<'a> {
    pub paths: &'a Paths,
    /// The workspace's absolute path, with which an absolute path may begin.
    pub root: &'a str,
    pub graph_file: &'a str,
    pub globs: &'a mut GlobCache,
}

enum PathOrGlob {
    Path(PathId),
    Glob(Arc<Glob>),
}

impl<'a> Resolver<'a> {
    pub fn for_graph(graph: &'a Graph, globs: &'a mut GlobCache) -> Self {
        Self { paths: &graph.paths, root: &graph.root, graph_file: &graph.file, globs }
    }

    /// The path in its canonical spelling, which is relative if it lies in the workspace.
    pub fn normalize<'t>(&self, text: &'t str) -> Result<Cow<'t, str>, Diagnostic> {
        if text.is_empty() {
            let hint = "remove it, or write `.` for the workspace";
            return Err(Diagnostic::new("a path is empty", hint));
        }
        if text.len() > MAX_NAME {
            let message = format!("a path is longer than {MAX_NAME} bytes");
            return Err(Diagnostic::new(message, "shorten it"));
        }
        let path = normalize(text);
        if is_outside(path.as_bytes())
            && !self.root.is_empty()
            && let Some(inside) = path_inside(self.root, &path)
        {
            return Ok(inside.into());
        }
        Ok(path)
    }

    pub fn glob(&self, text: &str) -> Result<Glob, Diagnostic> {
        Glob::parse(&self.normalize(text)?).map_err(|cause| {
            let hint = "write `\\` before a `*`, `?`, `[` or `{` that is part of the name";
            Diagnostic::new(format!("`{text}` is not a valid glob: {cause}"), hint)
        })
    }

    fn path_or_glob(&mut self, text: &str) -> Result<PathOrGlob, Diagnostic> {
        if !has_wildcards(text) {
            return Ok(PathOrGlob::Path(self.paths.intern(self.normalize(text)?.as_bytes())));
        }
        let glob = match self.globs.get(text) {
            Some(glob) => glob.clone(),
            None => Arc::new(self.glob(text)?),
        };
        if glob.is_literal() {
            return Ok(PathOrGlob::Path(self.paths.intern(glob.base())));
        }
        self.globs.entry_ref(text).or_insert_with(|| glob.clone());
        Ok(PathOrGlob::Glob(glob))
    }

    /// `None` for a named file that an exclusion takes out again.
    pub fn input(&mut self, text: &str, excludes: &Excludes) -> Result<Option<Input>, Diagnostic> {
        Ok(match self.path_or_glob(text)? {
            PathOrGlob::Path(path) if is_excluded(excludes, self.paths.bytes(path)) => None,
            PathOrGlob::Path(path) => Some(Input::Path(path)),
            PathOrGlob::Glob(glob) => Some(Input::tree(TreeKind::Plain, glob, excludes.clone())),
        })
    }

    /// A plain path becomes the glob that covers only it.
    pub fn as_glob(&mut self, text: &str) -> Result<Arc<Glob>, Diagnostic> {
        Ok(match self.path_or_glob(text)? {
            PathOrGlob::Path(path) => Arc::new(Glob::literal(&self.paths.text(path))),
            PathOrGlob::Glob(glob) => glob,
        })
    }

    /// The folder of a `{ git }` input.
    pub fn git_folder(&mut self, text: &str) -> Result<Arc<Glob>, Diagnostic> {
        let glob = self.as_glob(text)?;
        if !glob.is_literal() || text.starts_with('!') {
            return Err(Diagnostic::new(
                format!("`git` takes a folder, and `{text}` is a pattern"),
                "name one folder, and leave parts of it out with `!` entries beside it",
            ));
        }
        Ok(glob)
    }

    pub fn output(&mut self, text: &str) -> Result<Output, Diagnostic> {
        let output = match self.path_or_glob(text)? {
            PathOrGlob::Path(path) => Output::Path(path),
            PathOrGlob::Glob(glob) => Output::Glob(glob),
        };
        let Some(reason) = self.why_unsafe_to_clear(&output) else { return Ok(output) };
        Err(Diagnostic::new(
            format!("the output `{text}` {reason}"),
            "outputs are cleared before their task runs; give them a folder such as `build/`",
        ))
    }

    fn why_unsafe_to_clear(&self, output: &Output) -> Option<&'static str> {
        let base = match output {
            Output::Path(path) => self.paths.bytes(*path),
            Output::Glob(glob) => glob.base().as_bytes(),
        };
        let is_reserved =
            |name: &[u8]| RESERVED_NAMES.iter().any(|r| name.eq_ignore_ascii_case(r.as_bytes()));
        let covers = |path: &str| output.covers(self.paths, path.as_bytes());
        if is_outside(base) {
            Some("leaves the workspace")
        } else if covers(".") {
            Some("is the workspace itself")
        } else if base.split(|&byte| byte == b'/').any(is_reserved)
            || (base == b"." && RESERVED_NAMES.into_iter().any(covers))
        {
            Some("covers `.git` or `.weaver`")
        } else if covers(self.graph_file) {
            Some("covers the graph file")
        } else {
            None
        }
    }
}

/// Sorts and removes duplicates, so that the order of declaration is in no hash.
pub fn sort_excludes(mut globs: Vec<Glob>) -> Excludes {
    if globs.is_empty() {
        return None;
    }
    globs.sort_by(|a, b| a.text().cmp(b.text()));
    globs.dedup_by(|a, b| a.text() == b.text());
    Some(globs.into())
}
