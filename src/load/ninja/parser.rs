//! Reads the statements of a manifest, and of the files that it names, into a [`Manifest`].

use std::borrow::Cow;

use super::error::{ManifestError, quoted};
use super::lexer::{Lexer, Token};
use super::limits::{MAX_DEPTH, MAX_FILES, MAX_TOTAL};
use super::manifest::{Edge, EdgeId, Manifest, NodeId, Rule, RuleId, RuleVariable, Scope, ScopeId};
use super::path::canonical;
use super::source::{Position, Source};
use super::template::{Template, Text};
use super::variables::{value, value_as_path};
use super::version::{VERSION, is_supported};
use crate::graph::{Pool, PoolId, nearest};

/// What to do about a phony edge that names itself as an input, as CMake once wrote them.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum PhonyCycle {
    /// Leave that input out.
    #[default]
    Warn,
    /// Keep it, which makes a dependency cycle.
    Fail,
}

pub fn load(file: &[u8], phony_cycle: PhonyCycle) -> Result<Manifest, ManifestError> {
    parse(Source::read(file)?, phony_cycle, &Source::read)
}

/// Gives the text of a file that a manifest names.
type Reader<'a> = &'a dyn Fn(&[u8]) -> Result<&'static Source, ManifestError>;

pub(super) fn parse(
    top: &'static Source,
    phony_cycle: PhonyCycle,
    read: Reader,
) -> Result<Manifest, ManifestError> {
    let mut parser = Parser {
        manifest: Manifest::new(top),
        phony_cycle,
        read,
        depth: 0,
        total: 0,
        paths: Vec::new(),
    };
    parser.file(top, ScopeId::TOP)?;
    Ok(parser.manifest)
}

struct Parser<'a> {
    manifest: Manifest,
    phony_cycle: PhonyCycle,
    read: Reader<'a>,
    /// How many files are open around the current one.
    depth: usize,
    /// The bytes that have been read or expanded.
    total: u64,
    /// The paths of the current statement. They are expanded once its variables are known.
    paths: Vec<(Template, Position)>,
}

impl Parser<'_> {
    fn file(&mut self, source: &'static Source, scope: ScopeId) -> Result<(), ManifestError> {
        let lexer = &mut Lexer::new(source);
        loop {
            match lexer.token() {
                Token::Word(b"build") => self.edge(lexer, scope)?,
                Token::Word(b"rule") => self.rule(lexer, scope)?,
                Token::Word(b"pool") => self.pool(lexer, scope)?,
                Token::Word(b"default") => self.defaults(lexer, scope)?,
                Token::Word(b"include") => self.include(lexer, scope, scope)?,
                Token::Word(b"subninja") => {
                    let inner = ScopeId(self.manifest.scopes.len());
                    self.manifest.scopes.push(Scope { parent: Some(scope), ..Scope::default() });
                    self.include(lexer, scope, inner)?;
                }
                Token::Word(name) => self.variable(lexer, scope, name)?,
                Token::Newline => {}
                Token::End => return Ok(()),
                other => return Err(lexer.error(format!("unexpected {}", other.describe()))),
            }
        }
    }

    /// `own` are the variables of the edge that the template belongs to.
    fn expand(
        &mut self,
        (template, position): (Template, Position),
        scope: ScopeId,
        own: &[(&'static [u8], Text)],
    ) -> Result<Text, ManifestError> {
        let value_of = |name: &[u8]| match own.iter().rfind(|(its, _)| *its == name) {
            Some((_, value)) => &**value,
            None => self.manifest.variable(scope, name),
        };
        let text = template.expand(value_of).map_err(|error| position.place(error))?;
        if let Cow::Owned(expanded) = &text {
            self.count(expanded.len(), position)?;
        }
        Ok(text)
    }

    fn count(&mut self, bytes: usize, position: Position) -> Result<(), ManifestError> {
        self.total += bytes as u64;
        if self.total > MAX_TOTAL.0 {
            return Err(position
                .error(format!("the manifest expands to more than the limit of {MAX_TOTAL}")));
        }
        Ok(())
    }

    fn path(
        &mut self,
        written: (Template, Position),
        scope: ScopeId,
        own: &[(&'static [u8], Text)],
    ) -> Result<Text, ManifestError> {
        let path = self.expand(written, scope, own)?;
        if path.is_empty() { Err(written.1.error("empty path")) } else { Ok(canonical(path)) }
    }

    fn variable(
        &mut self,
        lexer: &mut Lexer,
        scope: ScopeId,
        name: &'static [u8],
    ) -> Result<(), ManifestError> {
        let value = self.expand((lexer.assignment()?, lexer.position()), scope, &[])?;
        if name == b"ninja_required_version" && !is_supported(&value) {
            return Err(lexer.error(format!(
                "ninja version ({VERSION}) incompatible with build file ninja_required_version version ({}).",
                value.escape_ascii()
            )));
        }
        self.manifest.scopes[scope.0].variables.insert(name, value);
        Ok(())
    }

    /// The file's name is expanded in `outer`, and its statements go to `inner`.
    fn include(
        &mut self,
        lexer: &mut Lexer,
        outer: ScopeId,
        inner: ScopeId,
    ) -> Result<(), ManifestError> {
        let name = self.expand((lexer.path()?, lexer.position()), outer, &[])?;
        let position = lexer.position();
        lexer.expect(Token::Newline)?;
        if self.depth == MAX_DEPTH {
            let question = format!("does {} include itself?", quoted(&name));
            return Err(position
                .error(format!("files are included more than {MAX_DEPTH} deep; {question}")));
        }
        if self.manifest.sources.len() > MAX_FILES {
            return Err(position.error(format!("files are included more than {MAX_FILES} times")));
        }
        let source = (self.read)(&name).map_err(|error| position.place(error))?;
        self.count(source.text.len(), position)?;
        self.manifest.sources.push(source);
        self.depth += 1;
        self.file(source, inner)?;
        self.depth -= 1;
        Ok(())
    }

    fn pool(&mut self, lexer: &mut Lexer, scope: ScopeId) -> Result<(), ManifestError> {
        let name = lexer.word("pool name")?;
        let position = lexer.position();
        lexer.expect(Token::Newline)?;
        if self.find_pool(name).is_some() {
            return Err(position.error(format!("duplicate pool {}", quoted(name))));
        }
        let mut depth = None;
        while let Some((variable, value)) = lexer.binding()? {
            if variable != b"depth" {
                return Err(lexer.error(format!("unexpected variable {}", quoted(variable))));
            }
            let value = self.expand((value, lexer.position()), scope, &[])?;
            let number = str::from_utf8(&value).ok().and_then(|text| text.trim().parse().ok());
            depth = Some(number.ok_or_else(|| lexer.error("invalid pool depth"))?);
        }
        let size = match depth.ok_or_else(|| position.error("expected 'depth =' line"))? {
            0 => u32::MAX,
            depth => depth,
        };
        self.manifest.pools.push(Pool { name: String::from_utf8_lossy(name).into(), size });
        Ok(())
    }

    fn find_pool(&self, name: &[u8]) -> Option<PoolId> {
        self.manifest.pools.iter().position(|pool| pool.name.as_bytes() == name).map(PoolId)
    }

    fn rule(&mut self, lexer: &mut Lexer, scope: ScopeId) -> Result<(), ManifestError> {
        let mut rule = Rule { name: lexer.word("rule name")?, ..Rule::default() };
        let position = lexer.position();
        lexer.expect(Token::Newline)?;
        let id = RuleId(self.manifest.rules.len());
        if self.manifest.scopes[scope.0].rules.insert(rule.name, id).is_some() {
            return Err(position.error(format!("duplicate rule {}", quoted(rule.name))));
        }
        while let Some((name, value)) = lexer.binding()? {
            let Some(variable) = RuleVariable::named(name) else {
                return Err(lexer.error(format!("unexpected variable {}", quoted(name))));
            };
            rule.bindings[variable as usize] = Some(value);
        }
        let has = |variable: RuleVariable| {
            rule.bindings[variable as usize].is_some_and(|it| !it.is_empty())
        };
        if has(RuleVariable::Rspfile) != has(RuleVariable::RspfileContent) {
            return Err(position.error("rspfile and rspfile_content need to be both specified"));
        }
        if !has(RuleVariable::Command) {
            return Err(position.error("expected 'command =' line"));
        }
        self.manifest.rules.push(rule);
        Ok(())
    }

    fn defaults(&mut self, lexer: &mut Lexer, scope: ScopeId) -> Result<(), ManifestError> {
        let mut targets = Vec::new();
        if lexer.paths(&mut targets)? == 0 {
            return Err(lexer.error("expected target name"));
        }
        for written in targets {
            let path = self.path(written, scope, &[])?;
            let unknown = || written.1.error(format!("unknown target {}", quoted(&path)));
            self.manifest.defaults.push(self.manifest.find(&path).ok_or_else(unknown)?);
        }
        lexer.expect(Token::Newline)
    }

    fn edge(&mut self, lexer: &mut Lexer, scope: ScopeId) -> Result<(), ManifestError> {
        let position = lexer.position();
        let mut paths = std::mem::take(&mut self.paths);
        paths.clear();
        let explicit_outputs = lexer.paths(&mut paths)?;
        let output_count = explicit_outputs + lexer.paths_after(Token::Pipe, &mut paths)?;
        if output_count == 0 {
            return Err(lexer.error("expected path"));
        }
        lexer.expect(Token::Colon)?;
        let rule = self.rule_of_edge(lexer, scope)?;
        let explicit_inputs = lexer.paths(&mut paths)?;
        lexer.paths_after(Token::Pipe, &mut paths)?;
        let order_only_inputs = lexer.paths_after(Token::TwoPipes, &mut paths)?;
        let end_of_inputs = paths.len();
        lexer.paths_after(Token::PipeAt, &mut paths)?;
        lexer.expect(Token::Newline)?;

        // An edge's variables do not see each other, but its paths see them all.
        let mut bindings = Vec::new();
        while let Some((name, value)) = lexer.binding()? {
            bindings.push((name, self.expand((value, lexer.position()), scope, &[])?));
        }
        let mut nodes = |written: &[(Template, Position)]| {
            let mut nodes = Vec::with_capacity(written.len());
            for &path in written {
                let path = self.path(path, scope, &bindings)?;
                nodes.push(self.manifest.node(path));
            }
            Ok::<_, ManifestError>(nodes)
        };
        let mut edge = Edge {
            outputs: nodes(&paths[..output_count])?,
            inputs: nodes(&paths[output_count..end_of_inputs])?,
            validations: nodes(&paths[end_of_inputs..])?,
            rule,
            scope,
            position,
            bindings,
            explicit_outputs,
            explicit_inputs,
            order_only_inputs,
            pool: None,
            dyndep: None,
            has_dyndep_restat: false,
        };
        for (&output, &(_, position)) in edge.outputs.iter().zip(&paths) {
            self.claim(output, position)?;
        }
        self.drop_self_reference(&mut edge);
        edge.pool = self.pool_of(&edge)?;
        edge.dyndep = self.dyndep_of(&edge)?;
        self.manifest.edges.push(edge);
        self.paths = paths;
        Ok(())
    }

    fn rule_of_edge(&self, lexer: &mut Lexer, scope: ScopeId) -> Result<RuleId, ManifestError> {
        let name = lexer.word("build command name")?;
        let scopes = || self.manifest.scopes_from(scope);
        scopes().find_map(|scope| scope.rules.get(name).copied()).ok_or_else(|| {
            let known = scopes()
                .flat_map(|scope| scope.rules.keys())
                .filter_map(|it| str::from_utf8(it).ok());
            let like = nearest(&String::from_utf8_lossy(name), known);
            let hint = like.map_or(String::new(), |like| format!(", did you mean '{like}'?"));
            lexer.error(format!("unknown build rule {}{hint}", quoted(name)))
        })
    }

    /// Makes the next edge the producer of a node.
    fn claim(&mut self, output: NodeId, position: Position) -> Result<(), ManifestError> {
        let id = EdgeId::new(self.manifest.edges.len());
        let Some(other) = self.manifest.set_producer(output, id) else { return Ok(()) };
        let path = String::from_utf8_lossy(self.manifest.path(output));
        Err(position.error(match other == id {
            true => format!("{path} is defined as an output multiple times"),
            false => format!("multiple rules generate {path}"),
        }))
    }

    fn drop_self_reference(&mut self, edge: &mut Edge) {
        let is_plain_alias =
            edge.is_phony() && edge.explicit_outputs == 1 && edge.implicit_inputs().is_empty();
        if let [output] = edge.outputs[..]
            && is_plain_alias
            && self.phony_cycle == PhonyCycle::Warn
            && edge.inputs.contains(&output)
        {
            edge.explicit_inputs =
                edge.explicit_inputs().iter().filter(|&&input| input != output).count();
            edge.inputs.retain(|&input| input != output);
            edge.order_only_inputs = edge.inputs.len() - edge.explicit_inputs;
            let name = quoted(self.manifest.path(output));
            let warning = format!(
                "phony target {name} names itself as an input; ignoring [-w phonycycle=warn]"
            );
            self.manifest.warnings.push(warning);
        }
    }

    fn pool_of(&self, edge: &Edge) -> Result<Option<PoolId>, ManifestError> {
        let name = value(&self.manifest, edge, RuleVariable::Pool)?;
        match self.find_pool(&name) {
            None if !name.is_empty() => {
                Err(edge.position.error(format!("unknown pool name {}", quoted(&name))))
            }
            pool => Ok(pool),
        }
    }

    fn dyndep_of(&self, edge: &Edge) -> Result<Option<NodeId>, ManifestError> {
        let path = value_as_path(&self.manifest, edge, RuleVariable::Dyndep)?;
        if path.is_empty() {
            return Ok(None);
        }
        let path = canonical(path.into());
        match self.manifest.find(&path).filter(|node| edge.inputs.contains(node)) {
            None => Err(edge.position.error(format!("dyndep {} is not an input", quoted(&path)))),
            node => Ok(node),
        }
    }
}
