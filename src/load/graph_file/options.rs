//! Validates the settings of a task and lays them over the graph's `[defaults]`. A field replaces
//! its default, except that tables such as `env` are merged by name. `dir` and `depfile` stay as they
//! are written, because they may have parameters in them.

use std::sync::Arc;

use hashbrown::HashMap;
use regex::bytes::{Regex, RegexBuilder};

use super::schema::{TaskSchema, Words};
use super::site::{Site, SiteError};
use crate::graph::{
    Arguments, Excludes, Glob, Options, Pool, PoolId, did_you_mean, escape, normalize, path_in,
};
use crate::load::resolver::sort_excludes;

pub struct OptionsReader<'a> {
    pools: &'a [Pool],
    /// That of an included file.
    folder: Option<&'a str>,
    /// By their text, so that an expression that many tasks have is compiled once.
    expressions: HashMap<String, Arc<Regex>>,
    defaults: Options,
    /// For the tasks that set no option of their own.
    shared: Arc<Options>,
}

impl<'a> OptionsReader<'a> {
    /// `includer` is the reader of the file that includes this one. Its `dir` is not inherited.
    pub fn new(
        defaults: Option<&TaskSchema>,
        pools: &'a [Pool],
        folder: Option<&'a str>,
        includer: Option<&Self>,
    ) -> Result<Self, SiteError> {
        let site = Site::top("defaults");
        let inherited = includer.map(|it| Options { dir: None, ..it.defaults.clone() });
        let mut reader = Self {
            pools,
            folder,
            expressions: HashMap::new(),
            defaults: inherited.unwrap_or_default(),
            shared: Arc::default(),
        };
        if let Some(given) = defaults {
            if let Some(field) = given.field_without_default() {
                let message = format!("`{field}` cannot have a default");
                return Err(site.field(field).error(message, "set it on each task"));
            }
            reader.defaults = reader.over_defaults(given, &site)?;
        }
        reader.shared = Arc::new(reader.task_options(&TaskSchema::default(), &site)?);
        Ok(reader)
    }

    /// Those of every task that sets none of the rarer fields.
    pub fn shared(&self) -> Arc<Options> {
        self.shared.clone()
    }

    /// `given` is `None` for a task that sets none of the rarer fields.
    pub fn for_task(
        &mut self,
        index: usize,
        given: Option<&TaskSchema>,
    ) -> Result<Arc<Options>, SiteError> {
        match given {
            None => Ok(self.shared.clone()),
            Some(given) => Ok(Arc::new(self.task_options(given, &Site::task(index))?)),
        }
    }

    /// A task that is not idempotent inherits neither `retries` nor `observe`, and nor does a service.
    fn task_options(&mut self, given: &TaskSchema, site: &Site) -> Result<Options, SiteError> {
        let mut options = self.over_defaults(given, site)?;
        if options.once && given.retries.is_some_and(|retries| retries > 0) {
            return Err(site.field("retries").error(
                "a task with `once` cannot have `retries`: a failed attempt may have taken effect",
                "remove `retries`, or use `idempotent = false` if a failure is safe to repeat",
            ));
        }
        if options.service {
            options = Options {
                idempotent: true,
                once: false,
                cache: Some(false),
                retries: 0,
                ..options
            };
        }
        options.idempotent &= !options.once;
        options.args =
            given.args.as_ref().map(|it| Arguments { default: it.0.clone(), given: None });
        if !options.idempotent {
            options.retries = given.retries.unwrap_or(0);
            let is_observed = given.observe.as_ref().is_some_and(|observe| observe.is_on);
            if let Some(field) =
                is_observed.then_some("observe").or(given.depfile.as_ref().and(Some("depfile")))
            {
                return Err(site.field(field).error(
                    format!("a task that is not idempotent cannot have `{field}`: any change to what it happened to read would repeat it"),
                    format!("remove `{field}`, and declare what should repeat it under `inputs`"),
                ));
            }
        }
        if !options.may_be_observed() {
            options.persistent &= !options.interactive;
            options.observe = None;
            options.ignore = None;
        }
        Ok(options)
    }

    /// The defaults, with the fields that `given` sets replaced.
    fn over_defaults(&mut self, given: &TaskSchema, site: &Site) -> Result<Options, SiteError> {
        let mut options = self.defaults.clone();
        if let Some(shell) = &given.shell {
            options.shell = read_shell(shell, site)?;
        }
        if let Some(dir) = &given.dir {
            options.dir = Some(normalize(&dir.0).into_owned()).filter(|dir| dir != ".");
        }
        if let Some(observe) = &given.observe {
            options.observe = Some(observe.is_on);
            if let Some(ignore) = &observe.ignore {
                options.ignore =
                    read_ignore(ignore, self.folder, &site.field("observe").field("ignore"))?;
            }
        }
        if let Some(depfile) = &given.depfile {
            options.depfile = Some(read_file_path(&depfile.0, &site.field("depfile"))?);
        }
        merge_tables(&mut options, given, site)?;
        replace_lists(&mut options, given, self.folder, site)?;
        if given.once.unwrap_or(options.once) && given.idempotent == Some(true) {
            return Err(site.field("idempotent").error(
                "a task with `once` is not idempotent",
                "remove `idempotent`, or set `once = false`",
            ));
        }
        if let Some(expressions) = &given.normalize {
            options.normalize = self.compile(expressions, &site.field("normalize"))?;
        }
        if let Some(name) = &given.pool {
            options.pool = Some(self.find_pool(&name.0, &site.field("pool"))?);
        }
        if given.timeout.is_some_and(|timeout| timeout.0.is_zero()) {
            let message = "a `timeout` of zero ends every attempt";
            return Err(site.field("timeout").error(message, "leave it out for none"));
        }
        Ok(replace_scalars(options, given))
    }

    fn compile(&mut self, expressions: &Words, site: &Site) -> Result<Vec<Arc<Regex>>, SiteError> {
        let mut compiled = Vec::new();
        for text in &sorted(expressions.strings()) {
            if !self.expressions.contains_key(text) {
                let regex = read_regex(text, &site.element(text))?;
                self.expressions.insert(text.clone(), Arc::new(regex));
            }
            compiled.push(self.expressions[text].clone());
        }
        Ok(compiled)
    }

    fn find_pool(&self, name: &str, site: &Site) -> Result<PoolId, SiteError> {
        self.pools.iter().position(|pool| pool.name == name).map(PoolId).ok_or_else(|| {
            let names = self.pools.iter().map(|pool| pool.name.as_str());
            let declare = format!("declare it under [pools], as in `{name} = 1`");
            site.error(format!("there is no pool `{name}`"), did_you_mean(name, names, &declare))
        })
    }
}

pub fn read_regex(text: &str, site: &Site) -> Result<Regex, SiteError> {
    RegexBuilder::new(text).multi_line(true).build().map_err(|error| {
        let cause = error.to_string();
        let cause = cause.rsplit("error: ").next().unwrap_or_default();
        site.error(
            format!("`{text}` is not a regular expression: {cause}"),
            "the syntax is that of Rust's regex crate; escape a special character with `\\`",
        )
    })
}

/// `None` for the default shell, so that spelling it out changes no key.
fn read_shell(given: &Words, site: &Site) -> Result<Option<Vec<String>>, SiteError> {
    let shell = given.strings();
    if shell.len() < 2 {
        return Err(site.field("shell").error(
            "`shell` is the whole argument list that comes before the command",
            r#"write it like ["bash", "-e", "-o", "pipefail", "-c"]"#,
        ));
    }
    Ok(if shell == ["sh", "-e", "-c"] { None } else { Some(shell) })
}

fn read_ignore(patterns: &Words, folder: Option<&str>, site: &Site) -> Result<Excludes, SiteError> {
    let read = |text: &str| {
        let refuse = |cause: String| {
            let hint = r#"write it like ignore = ["**/*.log", "~/.config/tool", "/var/lib/tool"]"#;
            site.element(text).error(format!("`{text}` cannot be ignored: {cause}"), hint)
        };
        if text.is_empty() || text.starts_with('!') || text.contains("{{") {
            return Err(refuse("it is empty, begins with `!` or has a placeholder".into()));
        }
        let folder = folder.filter(|_| !text.starts_with('~')).map(escape);
        Glob::parse(&path_in(folder.as_deref().unwrap_or("."), text)).map_err(refuse)
    };
    Ok(sort_excludes(patterns.iter().map(read).collect::<Result<_, _>>()?))
}

/// For a field that names one file.
pub fn read_file_path(text: &str, site: &Site) -> Result<String, SiteError> {
    if text.is_empty()
        || text.starts_with('!')
        || text.ends_with('/')
        || text.contains(['*', '?', '[', '\\'])
    {
        return Err(site.error(
            format!("`{text}` is not the path of one file"),
            r#"name the file without wildcards, as in "build/main.d""#,
        ));
    }
    Ok(normalize(text).into_owned())
}

fn merge_tables(options: &mut Options, given: &TaskSchema, site: &Site) -> Result<(), SiteError> {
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
    Ok(())
}

fn replace_lists(
    options: &mut Options,
    given: &TaskSchema,
    folder: Option<&str>,
    site: &Site,
) -> Result<(), SiteError> {
    if let Some(names) = &given.env_inputs {
        options.env_inputs = sorted(names.strings());
        for name in &options.env_inputs {
            check_env_input(name, &site.field("env_inputs").element(name))?;
        }
    }
    if let Some(names) = &given.pass_env {
        options.pass_env = sorted(names.strings());
        for name in &options.pass_env {
            check_passed_variable(name, &site.field("pass_env").element(name))?;
        }
    }
    if let Some(tools) = &given.tools {
        let in_folder = |tool: &str| match folder {
            Some(folder) if tool.contains('/') && !tool.starts_with('/') => {
                format!("{folder}/{tool}")
            }
            _ => tool.to_owned(),
        };
        options.tools = sorted(tools.words.iter().map(in_folder).collect());
        if options.tools.iter().any(String::is_empty) {
            let site = site.field("tools").element("");
            return Err(site.error("a tool has no name", "remove the entry"));
        }
        options.tool_commands = sorted(tools.tables.iter().map(|it| it.0.clone()).collect());
    }
    if let Some(files) = &given.env_file {
        let files = files.iter().map(|file| env_file(file, folder, &site.field("env_file")));
        options.env_file = files.collect::<Result<_, _>>()?;
    }
    if let Some(sizes) = &given.memory {
        options.memory.clone_from(&sizes.0);
    }
    Ok(())
}

fn replace_scalars(options: Options, given: &TaskSchema) -> Options {
    Options {
        cache: given.cache.or(options.cache),
        store_outputs: given.store_outputs.unwrap_or(options.store_outputs),
        keep_outputs: given.keep_outputs.unwrap_or(options.keep_outputs),
        idempotent: given.idempotent.unwrap_or(options.idempotent),
        once: given.once.unwrap_or(options.once),
        transitive: given.transitive.or(options.transitive),
        relocatable: given.relocatable.or(options.relocatable),
        retries: given.retries.unwrap_or(options.retries),
        retry_delay: given.retry_delay.map_or(options.retry_delay, |span| span.0),
        timeout: given.timeout.map(|span| span.0).or(options.timeout),
        on_interrupt: given.on_interrupt.map_or(options.on_interrupt, Into::into),
        cpus: given.cpus.map_or(options.cpus, u32::from),
        local: given.local.unwrap_or(options.local),
        description: given.description.clone().or(options.description),
        persistent: given.persistent.unwrap_or(options.persistent),
        max_failures: given.max_failures.map(u64::from).or(options.max_failures),
        service: given.service.unwrap_or(options.service),
        interactive: given.interactive.unwrap_or(options.interactive),
        tty: given.tty.unwrap_or(options.tty),
        ..options
    }
}

/// Without duplicates, so that the order of declaration is in no hash.
fn sorted(mut texts: Vec<String>) -> Vec<String> {
    texts.sort();
    texts.dedup();
    texts
}

fn check_env_input(name: &str, site: &Site) -> Result<(), SiteError> {
    if name.contains('*') {
        return Err(misplaced_star(name, site));
    }
    check_variable(name, site)
}

fn check_passed_variable(name: &str, site: &Site) -> Result<(), SiteError> {
    if name.trim_end_matches('*').contains('*') {
        return Err(misplaced_star(name, site));
    }
    check_variable(name, site)
}

fn misplaced_star(name: &str, site: &Site) -> SiteError {
    site.error(
        format!("`{name}` is not the name of a variable"),
        "only `pass_env` takes a `*`, and only at the end, as in `AWS_*`",
    )
}

fn env_file(text: &str, folder: Option<&str>, site: &Site) -> Result<String, SiteError> {
    if text.is_empty() || text.contains('*') || text.contains("{{") {
        return Err(site.element(text).error(
            format!("`{text}` is not the path of one file"),
            r#"name each file, without wildcards or placeholders, as in [".env", ".env.ci"]"#,
        ));
    }
    Ok(path_in(folder.unwrap_or("."), text))
}

/// The option's long name, without its dashes.
fn slurm_option(name: &str, site: &Site) -> Result<String, SiteError> {
    const RESERVED: &str = "array chdir clusters error export export-file help input job-name no-requeue \
        output parsable requeue test-only usage version wait wrap";
    let option = name.trim_start_matches('-').replace('_', "-");
    if option.len() < 2 || !option.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    {
        let message = format!("`{name}` is not the long name of an option of sbatch");
        return Err(site.error(message, r#"write it like slurm = { partition = "gpu" }"#));
    }
    if RESERVED.split(' ').any(|reserved| reserved == option) {
        let message = format!("weaver could not follow a job that is given `--{option}`");
        return Err(site.error(message, "remove it"));
    }
    Ok(option)
}

fn check_variable(name: &str, site: &Site) -> Result<(), SiteError> {
    if name.is_empty() || name.contains(['=', '\0']) {
        let message = format!("`{name}` is not the name of a variable");
        return Err(site.error(message, r#"to set one, write env = { NAME = "value" }"#));
    }
    Ok(())
}
