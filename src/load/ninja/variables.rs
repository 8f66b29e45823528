//! Expands a rule's variables for one edge. That happens when the edge is used, so a rule sees the last
//! value that its scope gave a variable.

use super::error::ManifestError;
use super::manifest::{Edge, Manifest, NodeId, RuleVariable};
use super::path::shell_escaped;
use super::template::{Piece, check_length};

/// For a command or a text. The paths in `$in` and `$out` are quoted for the shell.
pub fn value(
    manifest: &Manifest,
    edge: &Edge,
    variable: RuleVariable,
) -> Result<Vec<u8>, ManifestError> {
    Expansion::new(manifest, edge, Quoting::ForShell).of(variable)
}

/// For the name of a file, such as `depfile`.
pub fn value_as_path(
    manifest: &Manifest,
    edge: &Edge,
    variable: RuleVariable,
) -> Result<Vec<u8>, ManifestError> {
    Expansion::new(manifest, edge, Quoting::None).of(variable)
}

#[derive(PartialEq)]
enum Quoting {
    ForShell,
    None,
}

struct Expansion<'m> {
    manifest: &'m Manifest,
    edge: &'m Edge,
    quoting: Quoting,
    text: Vec<u8>,
    /// The rule's variables that are being expanded, below the one that was asked for.
    open: Vec<RuleVariable>,
    /// Variables that are empty can still take any time, so each counts as a byte.
    lookups: usize,
}

impl<'m> Expansion<'m> {
    fn new(manifest: &'m Manifest, edge: &'m Edge, quoting: Quoting) -> Self {
        Self { manifest, edge, quoting, text: Vec::new(), open: Vec::new(), lookups: 0 }
    }

    fn of(mut self, variable: RuleVariable) -> Result<Vec<u8>, ManifestError> {
        let added = self.add_binding(variable.name().as_bytes(), Some(variable));
        added.map_err(|error| self.edge.position.place(error))?;
        Ok(self.text)
    }

    fn add_variable(&mut self, name: &[u8]) -> Result<(), ManifestError> {
        let edge = self.edge;
        match name {
            b"in" => self.add_paths(edge.explicit_inputs(), b' '),
            b"in_newline" => self.add_paths(edge.explicit_inputs(), b'\n'),
            b"out" => self.add_paths(&edge.outputs[..edge.explicit_outputs], b' '),
            _ => match RuleVariable::named(name) {
                Some(variable) => {
                    self.enter(variable)?;
                    self.add_binding(name, Some(variable))?;
                    self.open.pop();
                }
                None => self.add_binding(name, None)?,
            },
        }
        self.lookups += 1;
        check_length(self.text.len() + self.lookups)
    }

    fn enter(&mut self, variable: RuleVariable) -> Result<(), ManifestError> {
        let first = self.open.iter().position(|&open| open == variable);
        self.open.push(variable);
        let Some(first) = first else { return Ok(()) };
        let names: Vec<&str> = self.open[first..].iter().map(|open| open.name()).collect();
        Err(ManifestError::new(format!("cycle in rule variables: {}", names.join(" -> "))))
    }

    /// The edge's own value, else its rule's, else its scope's. To Ninja, an edge with no variables has
    /// those of its file for its own, so there they come before the rule's.
    fn add_binding(
        &mut self,
        name: &[u8],
        variable: Option<RuleVariable>,
    ) -> Result<(), ManifestError> {
        let Self { manifest, edge, .. } = *self;
        let own = match &edge.bindings[..] {
            [] => manifest.scopes[edge.scope.0].variables.get(name),
            bindings => bindings.iter().rfind(|(its, _)| *its == name).map(|(_, value)| value),
        };
        let of_rule = variable.and_then(|it| manifest.rules[edge.rule.0].bindings[it as usize]);
        match (own, of_rule) {
            (Some(value), _) => self.text.extend_from_slice(value),
            (None, None) => self.text.extend_from_slice(manifest.variable(edge.scope, name)),
            (None, Some(template)) => {
                self.text.reserve(4 * template.0.len());
                for piece in template.pieces() {
                    match piece {
                        Piece::Text(bytes) => self.text.extend_from_slice(bytes),
                        Piece::Variable(inner) => self.add_variable(inner)?,
                    }
                }
            }
        }
        Ok(())
    }

    fn add_paths(&mut self, nodes: &[NodeId], separator: u8) {
        for (number, &node) in nodes.iter().enumerate() {
            if number > 0 {
                self.text.push(separator);
            }
            let path = self.manifest.path(node);
            match self.quoting {
                Quoting::ForShell => self.text.extend_from_slice(&shell_escaped(path)),
                Quoting::None => self.text.extend_from_slice(path),
            }
        }
    }
}
