//! Parameters, `--set`, keyed inputs and `args`. Their values stay text, and count only where they are used.

use crate::harness::*;

const GRAPH: &str = r#"
params = "params.yaml"

[tasks.prepare]
run = "echo {{params.prepare.size}} '{{.State}}' > data"
outputs = "data"

[tasks.train]
foreach = { seed = { param = "seeds" } }
run = "test ! -e ~/fail; echo {{params.train.lr}} {{seed}} > {{params.out}}/{{seed}}"
inputs = "data"
outputs = "{{params.out}}/{{seed}}"

[tasks.plain]
run = "touch plain"
outputs = "plain"
"#;

const PARAMS: &str =
    "prepare:\n  size: 10\ntrain:\n  lr: 1e-3\nseeds: [1, 2]\nout: models\nunused: 0\n";

const TRAIN: [&str; 2] = ["train[seed=1]", "train[seed=2]"];

const AWKWARD: [&str; 8] = [
    "a  b",
    "it's \"so\"",
    "$(touch pwned) `touch pwned` $HOME",
    "one\ntwo\n",
    "-n",
    "",
    "* \\ !",
    "{{n}} {{{{ {",
];

fn project() -> Project {
    let project = Project::new(GRAPH);
    project.write("params.yaml", PARAMS);
    project
}

#[test]
fn a_parameter_counts_only_for_the_tasks_that_use_it() {
    let project = project();
    let hash = project.weaver("hash").ok().stdout;
    project.run("").ok();
    assert_eq!(project.sh("cat data models/2"), "10 {{.State}}\n1e-3 2\n");
    project.edit("params.yaml", "unused: 0", "unused: 1").run("").ok().executes(&[]);
    project.edit("params.yaml", "1e-3", "0.10");
    project
        .weaver("explain train[seed=1]")
        .ok()
        .prints("parameter train.lr changed\n    was: 1e-3\n    now: 0.10");
    project.run("").ok().executes(&TRAIN);
    project.edit("params.yaml", "0.10", "1e-3").run("").ok().executes(&[]).says("2 restored");
    project.edit("params.yaml", "[1, 2]", "[3, 2]").run("").ok().executes(&["train[seed=3]"]);
    assert_eq!(project.files("models"), ["models/2", "models/3"]);
    project.edit("params.yaml", "models", "elsewhere").weaver("hash").ok().prints(&hash);
    project.edit("weaver.toml", "params.train.lr", "params.unused");
    assert_ne!(project.weaver("hash").ok().stdout, hash);
}

#[test]
fn a_setting_is_recorded_and_holds_for_a_resume() {
    let project = project();
    project
        .write("../fail", "")
        .run("--set train.lr=0.5 --set seeds=[7] --set prepare.size=3")
        .exits(1);
    let status = project
        .weaver("status")
        .ok()
        .prints("--set prepare.size=3 --set 'seeds=[7]' --set train.lr=0.5");
    assert!(!status.stdout.contains("changed"), "{status}");
    assert_eq!(project.weaver("status --json").json()["set"]["train.lr"], "0.5");
    project.weaver("report").ok().prints("--set train.lr=0.5");
    project.weaver("explain prepare").ok().prints("prepare: reuse");
    project.weaver("run --strict-resume").exits(5).says("--set train.lr=0.5 was left out");
    project.weaver("resume --strict-resume --set train.lr=1").exits(5).says("a parameter changed");
    project.weaver("resume --set train.lr=0.25").exits(1);
    project.sh("rm ~/fail");
    project.weaver("resume --json").ok().executes(&["train[seed=7]"]).outcome("prepare", "reused");
    assert_eq!(project.sh("cat data models/*"), "3 {{.State}}\n0.25 7\n");
    project.weaver("resume --set train.lr=1").exits(2).says("`weaver run --set …`");
    project.run("").ok().executes(&["prepare", TRAIN[0], TRAIN[1]]);
}

#[test]
fn a_mistaken_setting_or_placeholder_is_refused_with_the_nearest_name() {
    let project = project();
    for (setting, error) in [
        ("train.rl=1", "did you mean `train.lr`?"),
        ("trian.lr=1", "did you mean `train.lr`?"),
        ("lr=1", "did you mean `train.lr`?"),
        ("params.out=1", "did you mean `out`?"),
        ("train.momentum=1", "the choices are train.lr"),
        ("seeds=1,2", "write it like --set 'seeds=[1, 2]'"),
        ("train=1", "as in --set train.lr=VALUE"),
        ("train.lr", "write it like --set train.lr=1e-3"),
        ("out=../x", "leads the output"),
        ("out=", "leads the output"),
    ] {
        project.run(&format!("--set {setting}")).exits(2).executes(&[]).says(error);
    }
    project.run("plain --set unused=2").ok().says("--set unused has no effect");
    project.edit(
        "weaver.toml",
        r#"inputs = "data""#,
        r#"inputs = { file = "params.yaml", keys = "prepare" }"#,
    );
    project
        .run("plain --set prepare.size=2")
        .ok()
        .says("does not change params.yaml, from which `train` reads it");
    project.edit("weaver.toml", r#"{ param = "seeds" }"#, r#"["{{params.out}}"]"#);
    project.weaver("validate").exits(2).says("a list of values cannot have a parameter");
    project.edit("weaver.toml", "prepare.size", "prepare.sise");
    project.weaver("validate").exits(2).says("weaver.toml:5:").says("did you mean `prepare.size`?");
    Project::new("[tasks.t]\nrun = 'true'")
        .run("--set a=1")
        .exits(2)
        .says("the graph has no `params`");
}

#[test]
fn without_params_the_braces_are_text() {
    let project = Project::new("[tasks.t]\nrun = 'echo {{params.a}} > out'");
    project.run("").ok();
    assert_eq!(project.read("out"), "{{params.a}}\n");
}

#[test]
fn values_stay_text_wherever_they_stand() {
    let project = Project::new(
        r#"[params]
        v = "default"
        [tasks.script]
        run = '''printf '[%s]' {{params.v}} "<{{params.v}}>" '<{{ params.v }}>' "$E" > script'''
        env = { E = "{{params.v}}" }
        [tasks.list]
        run = ["sh", "-c", 'printf "[%s]" "$1" > list', "sh", "{{params.v}}"]
        [tasks.batch]
        foreach = { n = [1] }
        run = '''printf '[%s]' {{params.v}}{{n}} "$E" '{{{{' > "out/x{{params.v}}.{{n}}"'''
        env = { E = "{{params.v}}{{n}}" }
        outputs = "out/x{{params.v}}.{{n}}""#,
    );
    for value in AWKWARD {
        Ran::of(project.command("run --set").arg(format!("v={value}"))).ok();
        assert_eq!(project.read("script"), format!("[{value}][<{value}>][<{value}>][{value}]"));
        assert_eq!(project.read("list"), format!("[{value}]"));
        assert_eq!(project.read(&format!("out/x{value}.1")), format!("[{value}1][{value}1][{{{{]"));
    }
    assert!(!project.exists("pwned"));
    for (run, error) in [
        (r#"["sh", "-c", "echo {{params.v}}"]"#, "part of a shell script"),
        ("'echo `echo {{params.v}}`'", "between backticks"),
        ("'echo $(( {{params.v}} ))'", "stands in arithmetic"),
    ] {
        Project::new(&format!("params.v = 'a'\ntasks.t.run = {run}"))
            .weaver("validate")
            .exits(2)
            .says(error);
    }
}

#[test]
fn parameter_files_are_read_as_they_are_meant() {
    let utf16 = |text: &str| {
        Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes))
    };
    let yaml = "base: &base\n  lr: 1e-3\n  v: 1.10\nrun:\n  <<: *base\n  on: no\n";
    for (name, content) in [
        ("p.yaml", yaml.into()),
        ("p.yml", format!("\u{feff}---\n{yaml}...\n").replace('\n', "\r\n").into()),
        ("p.YAML", utf16(&format!("{yaml}---\n"))),
        ("p.json", "\u{feff}{\"run\":\r\n{\"lr\": 1e-3, \"v\": 1.10, \"on\": \"no\"}}".into()),
        ("p.toml", "\u{feff}[run]\r\nlr = 1e-3\r\nv = 1.10\r\non = 'no'".into()),
    ] {
        let run = "echo {{params.run.lr}} {{params.run.v}} {{params.run.on}} > out";
        let project = Project::new(&format!("params = '{name}'\ntasks.t.run = '{run}'"));
        project.write(name, content).run("").ok();
        assert_eq!(project.read("out"), "1e-3 1.10 no\n", "{name}");
    }
}

#[test]
fn a_bad_parameter_file_gets_its_line_and_the_cause() {
    let cases: [(&str, &[u8], &str); 14] = [
        ("p.yaml", b"a: 1\nb: 2\na: 3\n", "p.yaml:3:1: duplicate key `a`"),
        ("p.json", b"{\"a\": 1,\n\"a\": 2}", "p.json:2:1: duplicate key `a`"),
        ("p.toml", b"a = 1\na = 2", "p.toml:2:1: duplicate key `a`"),
        ("p.yaml", b"a:\n\tb: 1\n", "indented with a tab"),
        ("p.yaml", b"a: *missing\n", "must come before its `*alias`"),
        ("p.yaml", b"a: 1\n---\nb: 2\n", "p.yaml:3:1: a second YAML document"),
        ("p.yaml", b"a: !!python/tuple [1]\n", "the tag `!!python/tuple`"),
        ("p.yaml", b"a: {{b}}\n", "this key is a list or a table"),
        ("p.yaml", b"a:1\n", "the parameters are not a table"),
        ("p.yaml", b"a: 1\nb: caf\xe9\n", "p.yaml:2: the text is not valid UTF-8"),
        ("p.json", b"{\"a\": 1,}", "no comma before a closing bracket"),
        ("p.json", b"{\"a\": NaN}", "JSON has only numbers"),
        (
            "p.yaml",
            "a:\u{a0}1\nb: 2\n".as_bytes(),
            "p.yaml:1:1: invalid YAML: this line has a no-break space",
        ),
        ("p.ini", b"a = 1", "cannot tell the format"),
    ];
    for (name, content, error) in cases {
        let project = Project::new(&format!("params = '{name}'\ntasks.t.run = 'true'"));
        project.weaver("validate").exits(2).says("weaver.toml:1:").says("does not exist");
        project.write(name, content).run("").exits(2).says(error);
    }
    let project = Project::new("params = 'p.json'\n[tasks.t]\nrun = 'true'\noutputs = 'p.json'");
    project.write("p.json", "{}").run("").exits(2).says("is read when the graph is loaded");
}

#[test]
fn a_keyed_input_counts_by_its_keys_alone() {
    let project = Project::new(
        r#"[tasks.write]
        run = "cp source.yaml p.yaml"
        inputs = "source.yaml"
        outputs = "p.yaml"
        [tasks.train]
        run = "grep lr p.yaml > model"
        inputs = [{ file = "p.yaml", keys = ["train", "data.path"] }]
        outputs = "model"
        [tasks.each]
        foreach = { n = ["a"] }
        run = "true"
        inputs = [{ file = "{{n}}.json", keys = "x" }]"#,
    );
    project.write("source.yaml", "train: {lr: 1}\ndata: {path: a, rows: 1}\nplot: 1\n");
    project.write("a.json", r#"{"x": 1, "y": 1}"#).run("").ok();
    project
        .write("source.yaml", "# Tidied.\nplot: 2\ndata: {rows: 2, path: 'a'}\ntrain:\n  lr: 1\n");
    project.write("a.json", r#"{"y": 2, "x": 1}"#).run("").ok().executes(&["write"]);
    project.edit("source.yaml", "lr: 1", "lr: 2").write("a.json", r#"{"x": 2}"#);
    project.run("").ok().executes(&["write", "train", "each[n=a]"]);
    project.weaver("explain train").ok().prints("key train of p.yaml changed");
    project.edit("source.yaml", "lr: 2", "lr: 1");
    crate::pipelines::run_as_foreseen(&project, "").ok().outcome("train", "restored");
    project
        .edit("source.yaml", "train", "trian")
        .run("")
        .exits(1)
        .says("p.yaml has no key `train`; did you mean `trian`?");
    project
        .write("source.yaml", "a: 1\na: 2\n")
        .run("")
        .exits(1)
        .says("p.yaml:2:1: duplicate key `a`");
}

const ARGS: &str = r#"
[tasks.test]
run = '''printf '[%s]' "$@" > out; test ! -e ~/fail'''
args = ["-q", 2]
deps = "before"
[tasks.list]
run = ["sh", "-c", '''printf '[%s]' "$@" > listed''', "sh", "own"]
args = []
outputs = "listed"
[tasks.before]
run = "true"
[tasks.all]
deps = "test"
"#;

#[test]
fn the_words_after_the_dashes_replace_the_arguments_and_stay_text() {
    let project = Project::new(ARGS);
    let out = |ran: Ran| (ran.ok(), project.read("out")).1;
    assert_eq!(out(project.run("test")), "[-q][2]");
    assert_eq!(out(project.run("test -- -k before")), "[-k][before]");
    assert_eq!(out(project.run("test --")), "[]");
    let awkward: String = AWKWARD.map(|word| format!("[{word}]")).concat();
    assert_eq!(out(Ran::of(project.command("run test --").args(AWKWARD))), awkward);
    Ran::of(project.command("run list --").args(AWKWARD)).ok();
    assert_eq!(project.read("listed"), format!("[own]{awkward}"));
    project.run("list -- x").ok().executes(&["list"]);
    project.run("list -- x").ok().executes(&[]);
    project.weaver("explain list").ok().prints("the argument list changed");
    assert!(!project.exists("pwned"));
}

#[test]
fn arguments_hold_for_a_resume_and_others_do_not_reuse_the_checkpoint() {
    let project = Project::new(ARGS);
    project.write("../fail", "").run("test -- -k x").exits(1);
    project.weaver("status").ok().prints("weaver.toml test -- -k x");
    project.sh("rm ~/fail out");
    project.weaver("resume --json").ok().executes(&["test"]);
    project.sh("test $(cat out) = '[-k][x]'; rm out");
    project.weaver("retry test --json").ok().executes(&["test"]);
    assert_eq!(project.read("out"), "[-k][x]");

    // Of this batch the first item finishes, and the second fails.
    let project = Project::new(
        "[tasks.t]\nforeach = { n = [1, 2] }\nrun = 'echo $1; test {{n}} = 1'\nargs = []",
    );
    project.run("t -- x").exits(1);
    project.run("t -- x").exits(1).executes(&["t[n=2]"]);
    project.run("t -- y").exits(1).executes(&["t[n=1]", "t[n=2]"]).says("the arguments changed");
}

#[test]
fn for_any_other_target_the_words_are_targets() {
    let project = Project::new(ARGS);
    project.run("before -- list").ok().executes(&["before", "list"]);
    project.run("-- before").ok().executes(&["before"]);
    project.run("before -- -k").exits(2).says("give it `args = []`");
    project.run("all -- -k").exits(2).says("name exactly one task");
    project.run("test list -- -k").exits(2).says("name exactly one task");
    let unused = Project::new("[tasks.t]\nrun = 'pytest'\nargs = ['-q']");
    unused.weaver("validate").exits(2).says("weaver.toml:3:").says(r#"put "$@" where they belong"#);
}

#[test]
fn the_listing_has_the_declarations() {
    let tasks = project().weaver("list --json --set train.lr=2").ok().json();
    assert_eq!(tasks[1]["params"], json!({"out": "models", "train.lr": "2"}));
    assert!(tasks[1]["run"].as_str().unwrap().contains("{{params.train.lr}}"));
    assert_eq!(Project::new(ARGS).weaver("list --json").ok().json()[0]["args"], json!(["-q", "2"]));
}
