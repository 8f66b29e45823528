//! `-t clean` and `-t cleandead`. As in Ninja, they remove an output whoever made it.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use hashbrown::HashSet;

use super::call::{Call, Flag, in_dependency_order};
use crate::cli::ninja::error::NinjaError;
use crate::durable::if_present;
use crate::graph::as_path;
use crate::load::ninja::{Edge, Manifest, NodeId, RuleVariable, canonical, value, value_as_path};
use crate::report::ninja::Verbosity;
use crate::runs::NinjaLog;

struct Cleaner<'c, 'a> {
    call: &'c mut Call<'a>,
    manifest: &'static Manifest,
    is_verbose: bool,
    tried: HashSet<Vec<u8>>,
    removed: usize,
    has_failed: bool,
}

pub fn clean(call: &mut Call) -> Result<(), NinjaError> {
    let arguments = call.arguments(&[Flag('g', "", false), Flag('r', "", false)])?;
    if arguments.has('r') && arguments.words.is_empty() {
        return Err(NinjaError::error("expected a rule to clean"));
    }
    let mut cleaner = Cleaner::start(call)?;
    let manifest = cleaner.manifest;
    for name in &arguments.words {
        if arguments.has('r') { cleaner.rule(name)? } else { cleaner.target(name)? }
    }
    for (_, edge) in manifest.edges().filter(|_| arguments.words.is_empty()) {
        if arguments.has('g') || value(manifest, edge, RuleVariable::Generator)?.is_empty() {
            cleaner.edge(edge, &edge.outputs)?;
        }
    }
    cleaner.finish()
}

pub fn clean_dead(call: &mut Call) -> Result<(), NinjaError> {
    call.arguments(&[])?;
    let mut cleaner = Cleaner::start(call)?;
    let manifest = cleaner.manifest;
    // CMake spells a file both ways, and may now do so only in the other.
    let root = std::env::current_dir()?;
    let absolute = |path: &[u8]| {
        canonical(root.join(OsStr::from_bytes(path)).as_os_str().as_bytes().to_vec().into())
    };
    let edges = manifest.edges().map(|(_, edge)| edge);
    let nodes =
        edges.flat_map(|edge| edge.outputs.iter().chain(&edge.inputs).chain(&edge.validations));
    let in_use: HashSet<Cow<[u8]>> = HashSet::<_>::from_iter(nodes)
        .into_iter()
        .map(|&node| absolute(manifest.path(node)))
        .collect();
    for output in NinjaLog::in_folder(manifest.builddir()).outputs()? {
        if !in_use.contains(&absolute(&output)) {
            cleaner.remove(&output)?;
        }
    }
    cleaner.finish()
}

impl<'c, 'a> Cleaner<'c, 'a> {
    fn start(call: &'c mut Call<'a>) -> Result<Self, NinjaError> {
        let manifest = call.manifest_with_dyndeps()?;
        let is_verbose = call.options.verbosity == Verbosity::Verbose || call.options.is_dry_run;
        call.print(&[b"Cleaning...", if is_verbose { b"\n" } else { b" " }])?;
        Ok(Self {
            call,
            manifest,
            is_verbose,
            tried: HashSet::new(),
            removed: 0,
            has_failed: false,
        })
    }

    fn finish(self) -> Result<(), NinjaError> {
        self.call.print(&[format!("{} files.\n", self.removed).as_bytes()])?;
        if self.has_failed { Err(NinjaError::Exit(1)) } else { Ok(()) }
    }

    fn tell(&mut self, label: &str, name: &[u8]) -> io::Result<()> {
        if self.is_verbose {
            self.call.print(&[label.as_bytes(), b" ", name, b"\n"])
        } else {
            Ok(())
        }
    }

    /// The rest is cleaned all the same.
    fn fail(&mut self, message: impl std::fmt::Display) -> Result<(), NinjaError> {
        let _ = writeln!(io::stderr(), "ninja: error: {message}");
        self.has_failed = true;
        Ok(())
    }

    fn rule(&mut self, name: &[u8]) -> Result<(), NinjaError> {
        let manifest = self.manifest;
        if manifest.top_rules().iter().all(|(its, _)| *its != name) {
            return self.fail(format!("unknown rule '{}'", String::from_utf8_lossy(name)));
        }
        self.tell("Rule", name)?;
        let mut edges = manifest.edges().filter(|(_, edge)| manifest.rule_name(edge) == name);
        edges.try_for_each(|(_, edge)| self.edge(edge, &edge.outputs))
    }

    /// With all that it needs.
    fn target(&mut self, name: &[u8]) -> Result<(), NinjaError> {
        let manifest = self.manifest;
        let path = canonical(name.into());
        let Some(target) = manifest.find(&path).filter(|_| !name.is_empty()) else {
            return self.fail(format!("unknown target '{}'", String::from_utf8_lossy(name)));
        };
        self.tell("Target", &path)?;
        for node in in_dependency_order(manifest, &[target]).into_iter().rev() {
            if let Some(edge) = manifest.producer(node) {
                self.edge(manifest.edge(edge), &[node])?;
            }
        }
        Ok(())
    }

    /// Removes these outputs of an edge, its depfile and its response file.
    fn edge(&mut self, edge: &Edge, outputs: &[NodeId]) -> Result<(), NinjaError> {
        let manifest = self.manifest;
        if edge.is_phony() {
            return Ok(());
        }
        for &output in outputs {
            self.remove(manifest.path(output))?;
        }
        for variable in [RuleVariable::Depfile, RuleVariable::Rspfile] {
            self.remove(&value_as_path(manifest, edge, variable)?)?;
        }
        Ok(())
    }

    /// A folder goes only if it is empty.
    fn remove(&mut self, name: &[u8]) -> Result<(), NinjaError> {
        let path = as_path(name);
        let Some(meta) = path.symlink_metadata().ok().filter(|_| self.tried.insert(name.to_vec()))
        else {
            return Ok(());
        };
        let removed = match meta.is_dir() {
            _ if self.call.options.is_dry_run => Ok(()),
            true => fs_err::remove_dir(path),
            false => fs_err::remove_file(path),
        };
        if let Err(error) = if_present(removed) {
            return self.fail(error);
        }
        self.removed += 1;
        Ok(self.tell("Remove", name)?)
    }
}
