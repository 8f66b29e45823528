//! The files that a user would write for a world: graph files, sources and lists of items.

use std::collections::BTreeMap;

use super::script::{FORMATTER, depfile, id_placeholder, script, way_up};
use super::tasks::*;
use super::world::World;
use crate::harness::{Value, json};

/// Each file's text, by its path.
pub fn files(world: &World) -> BTreeMap<String, String> {
    let mut files = BTreeMap::new();
    let mut add = |path: &str, text: String| files.insert(path.to_owned(), text);
    let (top, included) = graphs(world);
    add("weaver.json", format!("{top:#}"));
    add("part/weaver.json", format!("{included:#}"));
    add("out/notes.txt", "no task's output\n".into());

    let (mut settings, mut params) = (String::new(), String::new());
    for (n, value) in world.sources.iter().enumerate() {
        add(&format!("src/{n}/value"), source_text(*value, world.is_unformatted[n]));
        settings += &format!("s{n} = {value}\n");
        params += &format!("s{n}: {}\n", if world.sets_params { 99 } else { *value });
    }
    params += "rows:\n";
    let mut sheet = Vec::new();
    for (id, value) in world.rows.iter().enumerate() {
        params += &format!("  - {{id: {id}, v: {value}}}\n");
        sheet.push(format!("{id},{value},{}\n", world.is_sheet_reversed));
        add(&format!("rows/{id}.row"), format!("{value}\n"));
        let uses = id.checked_sub(1).map_or(json!({}), |it| json!({it.to_string(): "*"}));
        let package = json!({"name": id.to_string(), "dependencies": uses});
        add(&format!("packages/{id}/package.json"), package.to_string());
    }
    if world.is_sheet_reversed {
        sheet.reverse();
    }
    add("rows.csv", format!("id,v,unused\n{}", sheet.concat()));
    add("package.json", json!({"workspaces": ["packages/*"]}).to_string());
    add("settings.toml", settings);
    add("params.yaml", params);
    files
}

pub fn source_text(value: u64, is_unformatted: bool) -> String {
    format!("V={value}{}\n", if is_unformatted { " # untidy" } else { "" })
}

/// The top file and the included one.
pub fn graphs(world: &World) -> (Value, Value) {
    let (mut top, mut included, mut edges) = (Vec::new(), Vec::new(), Vec::new());
    for (n, task) in world.tasks.iter().enumerate() {
        let file = if task.has(TaskOption::Included) { &mut included } else { &mut top };
        file.push(declaration(world, n));
        let listed = task.edges.iter().filter(|edge| edge.style == EdgeStyle::Listed);
        edges
            .extend(listed.map(|edge| json!({"from": world.name(edge.from), "to": world.name(n)})));
    }
    if world.has_formatter {
        top.push(json!({"name": "format", "run": FORMATTER, "modifies": ["src/{0,1}/*"]}));
    }
    let top = json!({
        "include": ["part/weaver.json"],
        "params": "params.yaml",
        "external_dirs": ["out"],
        "pools": {"narrow": 1},
        "retention": {"keep_runs": 6},
        "defaults": {"timeout": "5m"},
        "edges": edges,
        "tasks": top,
    });
    (top, json!({"tasks": included}))
}

/// A declaration, and what its paths start with.
struct Declaration {
    fields: Value,
    up: &'static str,
}

impl Declaration {
    fn set(&mut self, field: &str, value: impl Into<Value>) {
        self.fields[field] = value.into();
    }

    fn push(&mut self, field: &str, value: impl Into<Value>) {
        match &mut self.fields[field] {
            Value::Array(values) => values.push(value.into()),
            absent => *absent = json!([value.into()]),
        }
    }

    fn path(&self, path: &str) -> String {
        format!("{}{path}", self.up)
    }

    fn push_path(&mut self, field: &str, path: &str) {
        self.push(field, self.path(path));
    }
}

fn declaration(world: &World, n: usize) -> Value {
    let task = &world.tasks[n];
    let up = if task.has(TaskOption::Included) { "../" } else { "" };
    let mut own = Declaration { fields: json!({"name": format!("t{n}")}), up };
    declare_edges(&mut own, world, n);
    if task.kind == Kind::Group {
        return own.fields;
    }
    own.set("run", script(world, n));
    declare_kind(&mut own, world, n);
    declare_source(&mut own, world, n);
    declare_outputs(&mut own, world, n);
    for &option in &task.options {
        declare_option(&mut own, task, option);
    }
    // An observed task needs no such help to see what it reads.
    if task.is_deep && task.reads_source_by != SourceStyle::Observed {
        own.set("transitive", true);
    }
    own.fields
}

fn declare_edges(own: &mut Declaration, world: &World, n: usize) {
    let task = &world.tasks[n];
    for edge in &task.edges {
        let producer = &world.tasks[edge.from];
        let id = match edge.items {
            Items::All => "*",
            Items::First => "0",
            Items::Same => id_placeholder(task.axis().unwrap()),
        };
        let name = match (task.has(TaskOption::Included), producer.has(TaskOption::Included)) {
            (true, false) => format!(":t{}", edge.from),
            (true, true) => format!("t{}", edge.from),
            (false, _) => world.name(edge.from),
        };
        let file = world.file(edge.from, id);
        match edge.style {
            EdgeStyle::Deps if edge.items == Items::All => own.push("deps", name),
            EdgeStyle::Deps if producer.axis() == Some(Axis::Glob) => {
                own.push("deps", format!("{name}[r=rows/{id}.row]"));
            }
            EdgeStyle::Deps => own.push("deps", format!("{name}[r={id}]")),
            EdgeStyle::Listed => {}
            EdgeStyle::InputName => own.push_path("inputs", &file),
            EdgeStyle::InputGlob => own.push_path("inputs", &file.replace(".txt", ".t*")),
        }
    }
}

fn declare_kind(own: &mut Declaration, world: &World, n: usize) {
    let (task, rows) = (&world.tasks[n], world.rows.len());
    if task.kind == Kind::Service {
        own.set("service", true);
        own.set("ready", json!({"line": "^up$"}));
        return;
    }
    match task.repeats {
        Repeats::Cached => own.set("cache", true),
        Repeats::Uncached => own.set("cache", false),
        Repeats::NonIdempotent => own.set("idempotent", false),
        Repeats::Once => own.set("once", true),
    }
    let Some(axis) = task.axis() else { return };
    let values = match axis {
        Axis::List => json!((0..rows).collect::<Vec<_>>()),
        Axis::Range | Axis::Workers => json!({"range": [0, rows]}),
        Axis::Sheet => json!({"file": own.path("rows.csv"), "id": "id"}),
        Axis::Glob => json!({"glob": "rows/*.row"}),
        Axis::Param => json!({"param": "rows", "id": "id"}),
        Axis::Workspace => json!({"workspace": "package.json"}),
    };
    own.set("foreach", json!({"r": values}));
    match axis {
        Axis::Workers => {
            own.set("persistent", true);
            own.set("observe", false);
        }
        Axis::Workspace => own.push("deps", format!("t{n}[r={{{{r.deps}}}}]")),
        Axis::List => own.set("max_failures", 1),
        _ => {}
    }
}

fn declare_source(own: &mut Declaration, world: &World, n: usize) {
    let task = &world.tasks[n];
    let (source, value) = (task.source, world.sources[task.source].to_string());
    let (folder, file) = (format!("src/{source}"), format!("src/{source}/value"));
    match task.reads_source_by {
        SourceStyle::Name => own.push_path("inputs", &file),
        SourceStyle::Glob => own.push_path("inputs", &format!("{folder}/v*")),
        SourceStyle::Git => own.push("inputs", json!({"git": own.path(&folder)})),
        SourceStyle::Keyed => {
            let keys = [format!("s{source}")];
            own.push("inputs", json!({"file": own.path("settings.toml"), "keys": keys}));
        }
        SourceStyle::EnvFile => own.push_path("env_file", &file),
        SourceStyle::EnvInput => own.push("env_inputs", format!("S{source}")),
        SourceStyle::Env => own.set("env", json!({"V": value})),
        SourceStyle::ToolCommand => {
            own.push("tools", json!({"run": format!("cat {}{file}", way_up(task))}));
        }
        SourceStyle::Param => {}
        SourceStyle::Args => own.push("args", value),
        SourceStyle::Observed => own.set("observe", true),
        SourceStyle::Depfile => {
            own.set(
                "depfile",
                own.path(&depfile(world, n, task.axis().map_or("", id_placeholder))),
            );
        }
    }
}

fn declare_outputs(own: &mut Declaration, world: &World, n: usize) {
    let task = &world.tasks[n];
    let id = task.axis().map_or("", id_placeholder);
    let (stem, file) = (world.stem(n, id), world.file(n, id));
    match task.makes {
        Makes::File => own.push_path("outputs", &file),
        Makes::NoisyFile => {
            own.push_path("outputs", &file);
            own.push("normalize", r"^at \d+$");
        }
        Makes::OptionalFile => own.push_path("optional_outputs", &file),
        Makes::Wildcard => own.push_path("outputs", &format!("{stem}_*.txt")),
        Makes::Folder => {
            own.push_path("outputs", &stem);
            if task.axis().is_none() {
                own.push("outputs", format!("!{}/log", own.path(&stem)));
            }
        }
        Makes::CollectLine => own.set("collect", own.path(&file)),
        Makes::Handoff | Makes::Nothing => {}
    }
}

fn declare_option(own: &mut Declaration, task: &Task, option: TaskOption) {
    match option {
        TaskOption::Unstored => own.set("store_outputs", false),
        TaskOption::KeepOutputs => own.set("keep_outputs", true),
        TaskOption::Pinned => own.set("relocatable", false),
        TaskOption::Retries => {
            own.set("retries", 1);
            own.set("retry_delay", "1ms");
        }
        TaskOption::Resources => {
            own.set("cpus", 2);
            own.set("memory", json!(["1MiB", "2MiB"]));
            own.set("pool", "narrow");
            own.push("pass_env", "UNSET_*");
        }
        TaskOption::FinishOnInterrupt => own.set("on_interrupt", "finish"),
        TaskOption::Tty => own.set("tty", true),
        TaskOption::Interactive => own.set("interactive", true),
        TaskOption::ArgumentList => {
            let script = own.fields["run"].take();
            own.set("run", json!(["sh", "-ec", script, "sh"]));
        }
        TaskOption::Shell if !task.has(TaskOption::ArgumentList) => {
            own.set("shell", json!(["bash", "-ec"]));
        }
        TaskOption::Dir => own.set("dir", own.path("src")),
        TaskOption::Shell | TaskOption::Included => {}
    }
}
