//! A task's command. It adds up a number from all that it reads, logs that, and writes it.
//! `clean.rs` does the same sums.

use super::tasks::*;
use super::world::World;

/// Outside the workspace, and among the tools' caches, so that an observed task does not depend on it.
pub const NOTES: &str = ".cache/model";

pub const MODULUS: u64 = 1_000_003;

/// A task fails if its sum is a multiple of this.
pub const UNLUCKY: u64 = 41;

pub const FILES_IN_FOLDER: usize = 66;

pub const FORMATTER: &str = r#"for file in src/0/value src/1/value; do
  read -r line rest < $file; test -z "$rest" || echo $line > $file
done"#;

/// The way from the command's folder to the workspace.
pub fn way_up(task: &Task) -> &'static str {
    if task.has(TaskOption::Included) || task.has(TaskOption::Dir) { "../" } else { "" }
}

pub fn id_placeholder(axis: Axis) -> &'static str {
    match axis {
        Axis::List | Axis::Range | Axis::Workers => "{{r}}",
        Axis::Sheet | Axis::Param => "{{r.id}}",
        Axis::Glob => "{{r.stem}}",
        Axis::Workspace => "{{r.name}}",
    }
}

pub fn script(world: &World, n: usize) -> String {
    let task = &world.tasks[n];
    let start = format!("cd ./{}; notes=~/{NOTES}; name=$WEAVER_TASK", way_up(task));
    match task.kind {
        Kind::Service => {
            // It ends by itself once the disk is gone, as a real power cut would end it.
            let (source, serve) =
                (read_source(task), "while read -r line < params.yaml; do sleep 0.1; done");
            format!("{start}\n{source}\necho $$ > $notes/up-{n}-$WEAVER_RUN_ID; echo up; {serve}")
        }
        Kind::Batch(Axis::Workers) => format!(
            "{start}\nwhile read -r line; do id=${{line#*:}}; id=${{id%?}}; name=t{n}[$id]\n{}\ndone",
            body(world, n)
        ),
        Kind::Batch(axis) => format!("id={}; {start}\n{}", id_placeholder(axis), body(world, n)),
        _ => format!("{start}\n{}", body(world, n)),
    }
}

fn body(world: &World, n: usize) -> String {
    let task = &world.tasks[n];
    let mut lines = vec![
        read_source(task),
        format!("sum=$(({} + 100 * {} + 1000 * V + ${{id:-0}}))", n + 1, world.versions[n]),
    ];
    lines.extend(match task.axis() {
        Some(Axis::Sheet | Axis::Param) => Some("row={{r.v}}; sum=$((sum + 10 * row))".into()),
        Some(Axis::Glob) => Some("read -r row < rows/$id.row; sum=$((sum + 10 * row))".into()),
        _ => None,
    });
    lines.extend(reads(&world.tasks, n).into_iter().map(|read| read_upstream(world, read)));
    for edge in task.edges.iter().filter(|edge| world.tasks[edge.from].kind == Kind::Service) {
        lines.push(format!("read -r pid < $notes/up-{}-$WEAVER_RUN_ID; kill -0 $pid", edge.from));
    }
    lines.push(format!(r#"sum=$((sum % {MODULUS})); echo "$name $sum" >> $notes/log"#));
    lines.push(format!("number=$((sum % {}))", if task.is_lossy { 2 } else { MODULUS }));
    let (begin, end) = write_outputs(world, n);
    let trial = format!(
        "sleep 0.00{}; test $((sum % {UNLUCKY})) != 0; test ! -e $notes/fail-{n} -o ${{WEAVER_ATTEMPT:-1}} != 1",
        n % 4
    );
    lines.extend([begin, trial, end]);
    if task.reads_source_by == SourceStyle::Depfile {
        let (up, depfile) = (way_up(task), depfile(world, n, "$id"));
        lines.push(format!("echo 'out: {up}src/{}/value' > {depfile}", task.source));
    }
    lines.join("\n")
}

pub fn depfile(world: &World, n: usize, id: &str) -> String {
    world.stem(n, id).replace("out/", "out/depfiles/") + ".d"
}

/// Sets `V`.
fn read_source(task: &Task) -> String {
    use SourceStyle::*;
    let source = task.source;
    match task.reads_source_by {
        Name | Glob | Git | ToolCommand | Observed | Depfile => format!(". src/{source}/value"),
        Keyed => format!("V=$(sed -n 's/^s{source} = //p' settings.toml)"),
        EnvFile | Env => String::new(),
        EnvInput => format!("V=$S{source}"),
        Param => format!("V={{{{params.s{source}}}}}"),
        Args => "V=$1".into(),
    }
}

fn read_upstream(world: &World, read: Read) -> String {
    let id = match read.items {
        Items::All => "*",
        Items::First => "0",
        Items::Same => "${id}",
    };
    let (file, from) = (world.file(read.from, id), read.from);
    let add = format!("sum=$((sum + {} * x))", from + 2);
    match world.tasks[from].makes {
        Makes::Handoff => format!(
            r#"x=$(sed -n 's/.*"t{from}=\([0-9]*\)".*/\1/p' "$WEAVER_UPSTREAM"); test -n "$x"; {add}"#
        ),
        Makes::CollectLine => {
            format!(r#"for x in $(sed 's/.*"output"://; s/.$//' {file}); do {add}; done"#)
        }
        Makes::OptionalFile => {
            format!("for f in {file}; do if test -e $f; then read -r x < $f; {add}; fi; done")
        }
        _ => format!("for f in {file}; do read -r x < $f; {add}; done"),
    }
}

/// What the command does before it may fail, which leaves a partial output, and what after.
fn write_outputs(world: &World, n: usize) -> (String, String) {
    let task = &world.tasks[n];
    let (stem, file) = (world.stem(n, "${id}"), world.file(n, "${id}"));
    let (begin, end) = (format!("printf 9 > {file}"), format!("echo $number > {file}"));
    match task.makes {
        Makes::File | Makes::Wildcard => (begin, end),
        Makes::NoisyFile => (begin, format!(r#"{end}; echo "at $$" >> {file}"#)),
        Makes::OptionalFile => (begin, format!("{end}; test $((number % 2)) = 1 || rm {file}")),
        Makes::Folder => {
            let log =
                if task.axis().is_none() { format!("echo $$ >> {stem}/log") } else { ":".into() };
            let rest = format!(
                "i=1; while test $i -lt {FILES_IN_FOLDER}; do echo $i $number > {stem}/$i.part; i=$((i + 1)); done"
            );
            (format!("mkdir -p {stem}; {log}; {begin}"), format!("{rest}; {end}"))
        }
        Makes::Handoff => {
            (String::new(), format!(r#"echo "\"t{n}=$number\"" > "$WEAVER_HANDOFF""#))
        }
        Makes::CollectLine => (String::new(), "echo $number".into()),
        Makes::Nothing => (String::new(), "echo checked".into()),
    }
}
