//! A bad graph is refused with its place and a hint; a good one means the same however it is saved.

use crate::harness::*;

#[test]
fn each_fault_is_shown_at_its_line_with_a_hint() {
    // The fault is on the last line, unless the case names another.
    for (file, text, line, expected) in [
        ("toml", "[tasks.a]\nrun = \"x", 2, "invalid TOML"),
        ("toml", "[tasks.a]\nrun = 'x'\ninptus = []", 3, "did you mean `inputs`?"),
        ("toml", "[tasks.a]\nrun = 'x'\nretries = 'two'", 3, "a whole number"),
        ("toml", "[tasks.a]\nrun = 'x'\ncache = ['yes']", 3, "true or false"),
        ("toml", "[tasks.a]\nrun = 'x'\ntimeout = '5 weeks'", 3, "not a duration"),
        ("toml", "[tasks.a]\ndeps = ['b']\n[tasks.b]\ndeps = ['a']", 2, "a -> b -> a"),
        ("toml", "[tasks.build]\n[tasks.a]\ndeps = [\n'biuld']", 4, "did you mean `build`?"),
        (
            "toml",
            "[tasks.a]\nrun = 'x'\noutputs = ['dist']\n[tasks.b]\nrun = 'x'\noutputs = ['dist/x']",
            6,
            "`dist` of task `a` and `dist/x` of task `b`",
        ),
        (
            "toml",
            "[tasks.a]\nrun = 'x'\noutputs = ['d/*.o']\n[tasks.b]\nrun = 'x'\noutputs = ['d/x.*']",
            6,
            "overlapping",
        ),
        ("toml", "[tasks.a]\nrun = 'x'\noutputs = ['a/../../b']", 3, "leaves the workspace"),
        ("toml", "[tasks.a]\nrun = 'x'\noutputs = ['./']", 3, "the workspace itself"),
        ("toml", "[tasks.a]\nrun = 'x'\noutputs = ['.git/x']", 3, "`.git` or `.weaver`"),
        ("toml", "[tasks.a]\nrun = 'x'\noutputs = ['*.toml']", 3, "the graph file"),
        (
            "toml",
            "[tasks.a]\nrun = 'x'\noutputs = ['f']\ninputs = ['f']",
            4,
            "both an input and an output",
        ),
        ("toml", "[tasks.a]\n[tasks.A]", 2, "differ only in case"),
        ("toml", "[tasks.a]\n[tasks.a]", 2, "duplicate key `a`"),
        ("toml", "[tasks.a]\npool = 'gpu'", 2, "no pool `gpu`"),
        ("toml", "[tasks.a]\nnormalize = ['(']", 2, "not a regular expression"),
        ("toml", "[tasks.a]\n[defaults]\nrun = 'x'", 3, "cannot have a default"),
        ("toml", "tasks:\n  a:", 1, "YAML"),
        ("toml", "[tasks.a]\nrun\u{a0}= 'x'", 2, "this line has a no-break space"),
        ("toml", "[tasks.a]\n\u{a0}\u{a0}run = 'x'", 2, "this line has a no-break space"),
        ("toml", "[tasks.a]\nrun = “x”", 2, "this line has a curly quote"),
        ("json", "{\"tasks\":\n\u{a0}{}}", 2, "this line has a no-break space"),
        ("toml", "[tasks.a]\nrun = 'x'\noutputs = ['!a']", 3, "no output to exclude from"),
        (
            "toml",
            "[tasks.a]\nrun = 'x'\noutputs = ['a/b',\n'!a']",
            4,
            "excludes all of the output `a/b`",
        ),
        ("toml", "[tasks.a]\nrun = 'x'\noutputs = ['a',\n'!a/[']", 4, "not a valid glob"),
        ("toml", "[tasks.a]\nrun = 'x'\noutputs = 'a'\noptional_outputs = 'a'", 4, "in both"),
        ("toml", "[tasks.a]\nrun = 'x'\noptional_outputs = '../a'", 3, "leaves the workspace"),
        ("toml", "[tasks.a]\noptional_outputs = 'a'", 2, "no `run`"),
        (
            "toml",
            "[tasks.a]\nforeach = { n = [1] }\nrun = 'x'\noptional_outputs = 'a'",
            4,
            "every item would write",
        ),
        ("toml", "[tasks.a]\nmodifies = 'a'", 2, "no `run`"),
        ("toml", "[tasks.a]\nrun = 'x'\nmodifies = '!a'", 3, "nothing to exclude from"),
        (
            "toml",
            "[tasks.a]\nrun = 'x'\noutputs = 'd'\n[tasks.b]\nrun = 'x'\nmodifies = 'd/*.c'",
            6,
            "an output of task `a`",
        ),
        ("toml", "[tasks.a]\nrun = 'x'\noutputs = 'f'\nmodifies = 'f'", 4, "an output of task `a`"),
        (
            "toml",
            "[tasks.a]\nforeach = { n = [1] }\nrun = 'x'\nmodifies = 'f'",
            4,
            "every item would edit",
        ),
        ("toml", "[tasks.a]\n[defaults]\nmodifies = 'a'", 3, "cannot have a default"),
        ("toml", "[tasks.a]\ninputs = ['a',\n{ gti = '.' }]", 3, "unknown field `gti`"),
        ("toml", "[tasks.a]\ninputs = ['a',\n{ git = 'src/*' }]", 3, "is a pattern"),
        ("toml", "[tasks.a]\ninputs = ['a',\n{ git = true }]", 3, "expected a string"),
        ("toml", "[tasks.a]\ninputs = ['a',\n7]", 3, "a string or a table"),
        ("toml", "[tasks.a]\ntools = [{ run = '' }]", 2, "`run` is missing or empty"),
        ("toml", "[tasks.a]\ntools = [{ git = '.' }]", 2, "{ run = \"rustc -vV\" }"),
        ("toml", "[tasks.a]\ntransitive = 'yes'", 2, "true or false"),
        ("toml", "[tasks.a]\nrelocatable = 0", 2, "true or false"),
        ("toml", "[tasks.a]\nonce = true\nidempotent = true", 3, "is not idempotent"),
        ("toml", "[tasks.a]\nonce = true\nretries = 1", 3, "cannot have `retries`"),
        ("toml", "[tasks.a]\nenv_file = ['.env',\n'*.env']", 3, "not the path of one file"),
        (
            "toml",
            "[tasks.a]\nrun = 'x'\noutputs = '.env'\nenv_file = '.env'",
            4,
            "both an `env_file` and an output",
        ),
        ("toml", "[tasks.a]\nmemory = []", 2, "the list is empty"),
        ("toml", "[tasks.a]\nmemory = ['1GiB', 'lots']", 2, "`lots` is not a size"),
        ("toml", "external_dirs = ['a',\n'/scratch']\n[tasks.a]", 2, "leaves the workspace"),
        ("toml", "external_dirs = ['a*']\n[tasks.a]", 1, "is a glob"),
        ("toml", "external_dirs = ['*']\n[tasks.a]", 1, "is a glob"),
        ("toml", "[tasks.a]\nexternal_dirs = ['a']", 2, "at the top of the file"),
        (
            "toml",
            "[tasks.a]\nrun = 'x'\nforeach = { t = [1] }\ntools = [{ run = '{{t}} -V' }]",
            4,
            "has a placeholder",
        ),
        (
            "toml",
            "[tasks.a]\nrun = 'x'\nforeach = { r = { file = 'f', encoding = 'ansi' } }",
            3,
            "not the name of an encoding",
        ),
        (
            "toml",
            "[tasks.a]\nrun = 'x'\nforeach = { r = { glob = 'f', encoding = 'latin1' } }",
            3,
            "with `file` alone",
        ),
        ("json", "{\"tasks\": {\n\"a\": {},\n\"a\": {}}}", 3, "duplicate task name"),
        (
            "json",
            "{\"tasks\": {\"a\": {\"run\": \"x\",\n\"run\": \"y\"}}}",
            2,
            "duplicate field `run`",
        ),
        ("json", "{\"tasks\": {\n\"a\": {},}}", 2, "no comma before a closing bracket"),
        (
            "json",
            "{\"tasks\": [{\"name\": \"a\"}],\n\"edges\": [{\"from\": \"a\", \"to\": \"b\"}]}",
            2,
            "unknown task `b`",
        ),
        ("json", "{\"tasks\": {},\n\"defualt\": []}", 2, "did you mean `default`?"),
    ] {
        let project = Project::empty();
        let ran = project.write(&format!("weaver.{file}"), text).run("").exits(2);
        ran.says(&format!("weaver.{file}:{line}:"))
            .says(text.lines().nth(line - 1).unwrap())
            .says("hint:")
            .says(expected);
        let failure = project.record("failure.json");
        assert_eq!(
            (&failure["failure_class"], &failure["resumable"]),
            (&json!("graph"), &json!(false))
        );
        assert_eq!(failure.get("node_id"), None);
    }
}

#[test]
fn a_bad_graph_does_not_spoil_the_resume_of_an_earlier_run() {
    let graph = "[tasks.a]\nrun = 'true'\n[tasks.b]\nrun = 'test -e ok'\ndeps = 'a'";
    let project = Project::new(graph);
    project.run("").exits(1);
    let failed = project.run_id();
    project.write("weaver.toml", "[tasks").run("").exits(2);
    project
        .write("weaver.toml", graph)
        .write("ok", "")
        .run("--mode resume-only")
        .ok()
        .executes(&["b"]);
    assert_eq!(project.record("run.json")["previous_run_id"], *failed);
}

#[test]
fn no_graph_or_a_usage_error_leaves_no_record() {
    let project = Project::empty();
    project.run("").exits(2).says("weaver init");
    project.run("--graph missing.toml").exits(2);
    assert!(!project.exists(".weaver"));
    project
        .write("weaver.toml", "[tasks.build]")
        .run("biuld")
        .exits(2)
        .says("did you mean `build`?");
    assert!(project.files(".weaver/runs").is_empty());
}

const CLEAN: &str = "[tasks.\"é\"]\nrun = '''\necho $V\necho 2'''\nenv = { V = '3.10' }\ninputs = ['a/b', 'c']\noutputs = ['d']\n[tasks.z]\ndeps = ['é']\n";

fn hash(name: &str, bytes: impl AsRef<[u8]>) -> String {
    Project::empty().write(name, bytes).weaver("hash").ok().stdout
}

#[test]
fn the_hash_ignores_order_syntax_encoding_and_what_is_not_in_the_key() {
    let clean = hash("weaver.toml", CLEAN);
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    for variant in [
        format!("\u{feff}{CLEAN}").into_bytes(),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace("['a/b', 'c']", "['./c', 'a//b/']").replace("['d']", "'d/'").into(),
        CLEAN.replace("'3.10'", "3.10").into(),
        format!("# note\n{CLEAN}timeout = '1h'\nretries = 3\ndescription = 'x'").into(),
    ] {
        assert_eq!(hash("weaver.toml", &variant), clean, "{}", String::from_utf8_lossy(&variant));
    }
    let as_json = r#"{"$schema": "x", "edges": [{"from": "é", "to": "z"}], "tasks": [{"name": "z"},
        {"name": "é", "outputs": ["d"], "inputs": ["c", "a/b"], "env": {"V": 3.10}, "run": "echo $V\necho 2"}]}"#;
    assert_eq!(hash("weaver.json", as_json), clean);
    for (from, to) in
        [("echo 2", "echo 3"), ("3.10", "3.1"), ("'c'", "'e'"), ("['d']", "[]"), ("['é']", "[]")]
    {
        assert_ne!(hash("weaver.toml", CLEAN.replace(from, to)), clean, "{from}");
    }
}

#[test]
fn a_legacy_code_page_is_named() {
    Project::empty()
        .write("weaver.toml", b"[tasks.a]\nrun = 'caf\xe9'")
        .run("")
        .exits(2)
        .says("weaver.toml:2")
        .says("code page");
}

#[test]
fn a_large_toml_graph_is_kept_parsed_and_never_goes_stale() {
    let padding = "# padding\n".repeat(3000);
    let project = Project::new(&format!("{padding}[tasks.a]\nrun = 'echo one'"));
    project.weaver("run").ok().prints("one");
    project.edit(".weaver/index.graph", "echo one", "echo bad").weaver("run").ok().prints("one");
    project.edit("weaver.toml", "one", "two").weaver("run").ok().prints("two");
}

#[test]
fn a_saved_graph_is_the_graph_of_its_file() {
    let plain = |n: usize| {
        format!("[tasks.p{n}]\nrun = 'cp in o/{n}'\ninputs = './in'\noutputs = 'o/{n}'\n")
    };
    let graph = String::from_iter((0..300).map(plain))
        + r#"
        [tasks.own]
        run = "cat o/* > all"
        inputs = "o/*"
        outputs = "all"
        retries = 1
        [tasks.words]
        run = ["cp", "all", "é copy"]
        deps = ["p7", "own"]
        inputs = "all"
        outputs = "é copy"
        [tasks.folder]
        run = "mkdir -p site.v1; echo $WORD > site.v1/a.c"
        outputs = "site.v1/"
        [tasks.reader]
        run = "true"
        inputs = ["**/*.c", "!o"]
        [tasks.uncached]
        run = "true"
        [tasks.group]
        deps = "words"
        [[edges]]
        from = "p1"
        to = "p0"
        [defaults]
        env = { WORD = "one" }
        "#;
    let batch = "[tasks.batch]\nforeach = { n = [1, 2] }\nrun = 'true'\ninputs = 'o/{{n}}'";
    for graph in [graph.clone(), graph.clone() + batch, format!("include = 'sub/*.toml'\n{graph}")]
    {
        let project = Project::new(&graph);
        let shown = || ["hash", "graph", "list --json"].map(|it| project.weaver(it).ok().stdout);
        let parsed = shown();
        project.write("in", "1").run("").ok();
        let stamp = || project.sh("stat -c '%i %z' .weaver/index.graph");
        let saved = stamp();
        assert_eq!(shown(), parsed);
        project.run("").ok().executes(&["uncached"]);
        assert_eq!(stamp(), saved, "it was not used");

        project.write("sub/more.toml", "[tasks.more]\nrun = 'true'\noutputs = '../all'");
        if graph.starts_with("include") {
            project.run("").exits(2).says("more.toml:3").says("overlapping outputs");
        } else {
            project
                .edit("weaver.toml", "= 'o/299'", "= 'o/298'")
                .run("")
                .exits(2)
                .says("weaver.toml:1200");
        }
    }
}
