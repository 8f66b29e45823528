//! The settings of a task, checked and laid over the graph's `[defaults]`. Tasks that set none
//! share one value.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use regex::bytes::Regex;
use schemars::JsonSchema;
use serde::Deserialize;

use super::file::schema::{TaskSchema, Words};
use super::problem::{Problem, Site};
use super::{Pool, Size, did_you_mean, paths};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PoolId(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnInterrupt {
    Stop,
    Finish,
}

#[derive(Clone, Debug)]
pub struct Options {
    /// `None` is `sh -e -c`.
    pub shell: Option<Vec<String>>,
    pub dir: Option<String>,
    pub env: BTreeMap<String, String>,
    pub env_inputs: Vec<String>,
    pub pass_env: Vec<String>,
    /// In the order of the graph file.
    pub env_file: Vec<String>,
    pub tools: Vec<String>,
    /// The `{ run }` entries of `tools`.
    pub tool_commands: Vec<String>,
    pub transitive: Option<bool>,
    pub relocatable: Option<bool>,
    pub normalize: Vec<Arc<Regex>>,
    pub cache: Option<bool>,
    pub store_outputs: bool,
    pub keep_outputs: bool,
    /// Never true under `once`.
    pub idempotent: bool,
    pub once: bool,
    pub retries: u32,
    pub retry_delay: Duration,
    pub timeout: Option<Duration>,
    pub on_interrupt: OnInterrupt,
    pub cpus: u32,
    /// By attempt. Empty if none is reserved.
    pub memory: Vec<Size>,
    pub pool: Option<PoolId>,
    pub local: bool,
    pub platform: BTreeMap<String, String>,
    pub slurm: BTreeMap<String, String>,
    pub description: Option<String>,
    pub persistent: bool,
    pub max_failures: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            shell: None,
            dir: None,
            env: BTreeMap::new(),
            env_inputs: Vec::new(),
            pass_env: Vec::new(),
            env_file: Vec::new(),
            tools: Vec::new(),
            tool_commands: Vec::new(),
            transitive: None,
            relocatable: None,
            normalize: Vec::new(),
            cache: None,
            store_outputs: true,
            keep_outputs: false,
            idempotent: true,
            once: false,
            retries: 0,
            retry_delay: Duration::ZERO,
            timeout: None,
            on_interrupt: OnInterrupt::Stop,
            cpus: 1,
            memory: Vec::new(),
            pool: None,
            local: false,
            platform: BTreeMap::new(),
            slurm: BTreeMap::new(),
            description: None,
            persistent: false,
            max_failures: None,
        }
    }
}

/// What settings are checked against, and the expressions compiled so far.
pub(super) struct Context<'a> {
    pub pools: &'a [Pool],
    pub expressions: hashbrown::HashMap<String, Arc<Regex>>,
}

impl Options {
    /// Attempts count from 1, and the last size stands for all later ones.
    pub fn memory_of(&self, attempt: u32) -> Option<Size> {
        self.memory.get(attempt.saturating_sub(1) as usize).or(self.memory.last()).copied()
    }

    /// A task's options, if these are the graph's `[defaults]` and `given` is the task's own table.
    pub(super) fn for_task(
        &self,
        given: &TaskSchema,
        site: &Site,
        context: &mut Context,
    ) -> Result<Self, Problem> {
        let mut options = self.with(given, site, context)?;
        if options.once && given.retries.is_some_and(|retries| retries > 0) {
            return Err(site.field("retries").problem(
                "a task with `once` cannot have `retries`: a failed attempt may have taken effect",
                "remove `retries`, or use `idempotent = false` if a failure is safe to repeat",
            ));
        }
        options.idempotent &= !options.once;
        if !options.idempotent {
            options.retries = given.retries.unwrap_or(0);
        }
        Ok(options)
    }

    /// These options with the fields that `given` sets replaced. Tables are merged by name.
    pub(super) fn with(
        &self,
        given: &TaskSchema,
        site: &Site,
        context: &mut Context,
    ) -> Result<Self, Problem> {
        let mut options = self.clone();
        if let Some(shell) = &given.shell {
            let shell = shell.strings();
            options.shell = (shell != ["sh", "-e", "-c"]).then_some(shell);
            if !matches!(&options.shell.as_deref(), None | Some([_, _, ..])) {
                return Err(site.field("shell").problem(
                    "`shell` is the whole argument list that comes before the command",
                    r#"write it like ["bash", "-e", "-o", "pipefail", "-c"]"#,
                ));
            }
        }
        if let Some(dir) = &given.dir {
            options.dir = Some(paths::normalize(&dir.0).into_owned()).filter(|dir| dir != ".");
        }
        for (name, value) in given.env.iter().flat_map(|env| &env.0) {
            check_variable(name, &site.field("env").field(name))?;
            options.env.insert(name.clone(), value.0.clone());
        }
        for (name, value) in given.platform.iter().flat_map(|platform| &platform.0) {
            options.platform.insert(name.clone(), value.0.clone());
        }
        for (name, value) in given.slurm.iter().flat_map(|slurm| &slurm.0) {
            let option = slurm_option(name, &site.field("slurm").field(name))?;
            options.slurm.insert(option, value.0.clone());
        }
        for (field, given, list) in [
            ("env_inputs", given.env_inputs.as_ref(), &mut options.env_inputs),
            ("pass_env", given.pass_env.as_ref(), &mut options.pass_env),
            ("tools", given.tools.as_ref().map(|tools| &tools.words), &mut options.tools),
        ] {
            let Some(given) = given else { continue };
            *list = given.strings();
            list.sort();
            list.dedup();
            list.iter().try_for_each(|name| check_name(field, name, site))?;
        }
        if let Some(tools) = &given.tools {
            options.tool_commands.clone_from(&tools.tables);
            options.tool_commands.sort();
            options.tool_commands.dedup();
        }
        if let Some(files) = &given.env_file {
            let files = files.iter().map(|file| env_file(file, &site.field("env_file")));
            options.env_file = files.collect::<Result<_, _>>()?;
        }
        if let Some(sizes) = &given.memory {
            options.memory.clone_from(&sizes.0);
        }
        let once = given.once.unwrap_or(self.once);
        if once && given.idempotent == Some(true) {
            return Err(site.field("idempotent").problem(
                "a task with `once` is not idempotent",
                "remove `idempotent`, or set `once = false`",
            ));
        }
        if let Some(expressions) = &given.normalize {
            options.normalize = context.compile(expressions, &site.field("normalize"))?;
        }
        if let Some(name) = &given.pool {
            options.pool = Some(context.pool(&name.0, &site.field("pool"))?);
        }
        if given.timeout.is_some_and(|timeout| timeout.0.is_zero()) {
            let site = site.field("timeout");
            return Err(
                site.problem("a `timeout` of zero ends every attempt", "leave it out for none")
            );
        }
        Ok(Self {
            cache: given.cache.or(self.cache),
            store_outputs: given.store_outputs.unwrap_or(self.store_outputs),
            keep_outputs: given.keep_outputs.unwrap_or(self.keep_outputs),
            idempotent: given.idempotent.unwrap_or(self.idempotent),
            once,
            transitive: given.transitive.or(self.transitive),
            relocatable: given.relocatable.or(self.relocatable),
            retries: given.retries.unwrap_or(self.retries),
            retry_delay: given.retry_delay.map_or(self.retry_delay, |span| span.0),
            timeout: given.timeout.map(|span| span.0).or(self.timeout),
            on_interrupt: given.on_interrupt.unwrap_or(self.on_interrupt),
            cpus: given.cpus.map_or(self.cpus, u32::from),
            local: given.local.unwrap_or(self.local),
            description: given.description.clone().or(options.description),
            persistent: given.persistent.unwrap_or(self.persistent),
            max_failures: given.max_failures.map(u64::from).or(self.max_failures),
            ..options
        })
    }
}

impl Context<'_> {
    fn compile(&mut self, expressions: &Words, site: &Site) -> Result<Vec<Arc<Regex>>, Problem> {
        let mut compile = |text: &str| {
            if !self.expressions.contains_key(text) {
                let regex = regex::bytes::RegexBuilder::new(text).multi_line(true).build();
                let regex = regex.map_err(|error| {
                    let cause = error.to_string();
                    let cause = cause.rsplit("error: ").next().unwrap_or_default();
                    site.element(text).problem(
                        format!("`{text}` is not a regular expression: {cause}"),
                        "the syntax is that of Rust's regex crate; escape a special character with `\\`",
                    )
                })?;
                self.expressions.insert(text.to_owned(), Arc::new(regex));
            }
            Ok(self.expressions[text].clone())
        };
        let mut texts = expressions.strings();
        texts.sort();
        texts.dedup();
        texts.iter().map(|text| compile(text)).collect()
    }

    fn pool(&self, name: &str, site: &Site) -> Result<PoolId, Problem> {
        self.pools.iter().position(|pool| pool.name == name).map(PoolId).ok_or_else(|| {
            let names = self.pools.iter().map(|pool| pool.name.as_str());
            let declare = format!("declare it under [pools], as in `{name} = 1`");
            site.problem(format!("there is no pool `{name}`"), did_you_mean(name, names, &declare))
        })
    }
}

fn check_name(field: &str, name: &str, site: &Site) -> Result<(), Problem> {
    let site = site.field(field).element(name);
    match field {
        "tools" if name.is_empty() => Err(site.problem("a tool has no name", "remove the entry")),
        "tools" => Ok(()),
        "pass_env" if !name.trim_end_matches('*').contains('*') => check_variable(name, &site),
        _ if name.contains('*') => Err(site.problem(
            format!("`{name}` is not the name of a variable"),
            "only `pass_env` takes a `*`, and only at the end, as in `AWS_*`",
        )),
        _ => check_variable(name, &site),
    }
}

fn env_file(text: &str, site: &Site) -> Result<String, Problem> {
    if text.is_empty() || text.contains('*') || text.contains("{{") {
        return Err(site.element(text).problem(
            format!("`{text}` is not the path of one file"),
            r#"name each file, without wildcards or placeholders, as in [".env", ".env.ci"]"#,
        ));
    }
    Ok(paths::normalize(text).into_owned())
}

/// The option's long name, without its dashes.
fn slurm_option(name: &str, site: &Site) -> Result<String, Problem> {
    const TAKEN: &str = "array chdir clusters error export export-file help input job-name no-requeue \
        output parsable requeue test-only usage version wait wrap";
    let option = name.trim_start_matches('-').replace('_', "-");
    if option.len() < 2 || !option.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    {
        let message = format!("`{name}` is not the long name of an option of sbatch");
        return Err(site.problem(message, r#"write it like slurm = { partition = "gpu" }"#));
    }
    if TAKEN.split(' ').any(|taken| taken == option) {
        let message = format!("weaver could not follow a job that is given `--{option}`");
        return Err(site.problem(message, "remove it"));
    }
    Ok(option)
}

fn check_variable(name: &str, site: &Site) -> Result<(), Problem> {
    if name.is_empty() || name.contains(['=', '\0']) {
        let message = format!("`{name}` is not the name of a variable");
        return Err(site.problem(message, r#"to set one, write env = { NAME = "value" }"#));
    }
    Ok(())
}
