//! What a tool is given: its arguments, the manifest, and standard output.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStringExt;

use hashbrown::HashSet;
use lexopt::Arg;

use crate::cli::ninja::error::NinjaError;
use crate::cli::ninja::options::Options;
use crate::load::ninja::{self, EdgeId, Manifest, NodeId};

pub struct Call<'a> {
    pub options: &'a Options,
    arguments: Vec<OsString>,
    usage: String,
    out: &'a mut dyn Write,
}

/// An option of a tool: its letter, its long name if it has one, and whether it takes a value.
pub struct Flag(pub char, pub &'static str, pub bool);

pub struct Arguments {
    flags: Vec<(char, Vec<u8>)>,
    pub words: Vec<Vec<u8>>,
}

impl Arguments {
    pub fn has(&self, letter: char) -> bool {
        self.value(letter).is_some()
    }

    pub fn value(&self, letter: char) -> Option<&[u8]> {
        self.flags.iter().rfind(|(its, _)| *its == letter).map(|(_, value)| &value[..])
    }
}

impl<'a> Call<'a> {
    pub fn new(
        options: &'a Options,
        arguments: Vec<OsString>,
        usage: String,
        out: &'a mut dyn Write,
    ) -> Self {
        Self { options, arguments, usage, out }
    }

    /// Any other option prints the usage.
    pub fn arguments(&mut self, known: &[Flag]) -> Result<Arguments, NinjaError> {
        let mut parser = lexopt::Parser::from_args(std::mem::take(&mut self.arguments));
        parser.set_short_equals(false);
        let mut arguments = Arguments { flags: Vec::new(), words: Vec::new() };
        while let Some(argument) = parser.next()? {
            let flag = match argument {
                Arg::Value(word) => {
                    arguments.words.push(word.into_vec());
                    continue;
                }
                Arg::Short(letter) => known.iter().find(|flag| flag.0 == letter),
                Arg::Long(name) => known.iter().find(|flag| flag.1 == name),
            };
            let &Flag(letter, _, takes_value) = flag.ok_or_else(|| self.usage())?;
            arguments
                .flags
                .push((letter, if takes_value { parser.value()?.into_vec() } else { Vec::new() }));
        }
        Ok(arguments)
    }

    /// For a tool that has no options.
    pub fn words(&mut self) -> Vec<Vec<u8>> {
        self.arguments.drain(..).map(OsString::into_vec).collect()
    }

    pub fn usage(&self) -> NinjaError {
        NinjaError::after_printing(&self.usage, 1)
    }

    /// Never freed: the process ends first.
    pub fn manifest(&self) -> Result<&'static Manifest, NinjaError> {
        Ok(Box::leak(Box::new(ninja::load(&self.options.manifest, self.options.phony_cycle)?)))
    }

    /// With what the dyndep files that are there add to it.
    pub fn manifest_with_dyndeps(&self) -> Result<&'static Manifest, NinjaError> {
        let manifest = ninja::load(&self.options.manifest, self.options.phony_cycle)?;
        Ok(Box::leak(Box::new(ninja::with_readable_dyndeps(manifest))))
    }

    pub fn print(&mut self, pieces: &[&[u8]]) -> io::Result<()> {
        pieces.iter().try_for_each(|piece| self.out.write_all(piece))
    }
}

/// The targets and all that they need, each once and after what it needs. Validations are left out.
pub fn in_dependency_order(manifest: &Manifest, targets: &[NodeId]) -> Vec<NodeId> {
    let inputs_of =
        |node| manifest.producer(node).map_or(&[][..], |edge| &manifest.edge(edge).inputs).iter();
    let mut order = Vec::new();
    let mut seen = HashSet::new();
    let mut open = vec![(None, targets.iter())];
    while let Some((node, inputs)) = open.last_mut() {
        match inputs.find(|&&input| seen.insert(input)) {
            Some(&input) => open.push((Some(input), inputs_of(input))),
            None => {
                order.extend(*node);
                open.pop();
            }
        }
    }
    order
}

/// The edges that make those, each once, but for the phony ones.
pub fn edges_in_order(manifest: &Manifest, targets: &[NodeId]) -> Vec<EdgeId> {
    let mut seen = HashSet::new();
    let edges = in_dependency_order(manifest, targets)
        .into_iter()
        .filter_map(|node| manifest.producer(node));
    edges.filter(|&edge| !manifest.edge(edge).is_phony() && seen.insert(edge)).collect()
}
