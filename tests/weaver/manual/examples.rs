//! The graphs in `graphs/` and the examples in the manual do what they say.

use super::{blocks, pages};
use crate::harness::*;

fn project() -> Project {
    let project = Project::empty();
    project.sh(&format!("mkdir graphs; cp '{REPOSITORY}'/graphs/*.toml graphs"));
    project
}

#[test]
fn the_picture_is_drawn_after_a_failure_and_its_resume() {
    let project = project();
    Ran::of(project.command("run --graph graphs/mandelbrot.toml").env("FAIL", "1"))
        .exits(1)
        .says("out of ink");
    project.weaver("resume").ok().prints("@@@@@@@@").says("1 executed, 5 reused");
}

#[test]
fn the_batches_run() {
    let project = project();
    project.weaver("run --graph graphs/sweep.toml").ok().prints("1600 steps");
    project
        .weaver("run --graph graphs/workers.toml")
        .ok()
        .prints(r#"{"prompt":"shuttle"},"output":{"letters":7}"#);
}

#[test]
fn the_pipeline_runs_whole_and_for_one_output() {
    let project = Project::empty();
    project.sh(&format!("cp -R '{REPOSITORY}/graphs/pipeline/.' .; rm -rf .weaver out"));
    project.weaver("run").ok().prints("weft.txt:3 shuttle").prints("weft.txt:2 weft");
    project.run("out/top/weft.txt --set top.words=1").ok().executes(&["top[s=weft]"]);
    assert_eq!(project.read("out/top/weft.txt"), "3 shuttle\n");
}

#[test]
fn the_checks_are_a_valid_graph() {
    project()
        .weaver("list --graph graphs/checks.toml")
        .ok()
        .prints("format")
        .prints("lint")
        .prints("test");
}

#[test]
fn every_graph_in_the_manual_is_valid() {
    let project = Project::empty();
    project.write("package.json", r#"{"workspaces": []}"#).write("pnpm-workspace.yaml", "");
    project.write("Cargo.toml", "[workspace]").write("tools/parser/weaver.toml", "[tasks.build]");
    let graphs = Vec::from_iter(pages().into_iter().flat_map(|page| blocks(&page, "toml")));
    assert!(graphs.len() > 30);
    for graph in graphs {
        // Some blocks show a part of a graph, and name a task that is not in it.
        project.write("weaver.toml", graph + "[tasks.bundle]").weaver("validate").ok();
    }
}

#[test]
fn the_retry_loop_of_the_manual_resumes_and_gives_up() {
    let script = blocks("docs/ci.md", "sh").remove(1);
    for (needed, code) in [(2, 0), (9, 1)] {
        let flaky = format!("mark; test $(grep -c flaky ~/marks) -ge {needed}");
        let project = Project::new(&format!(
            "[tasks.a]\nrun = 'mark'\n[tasks.flaky]\nrun = '{flaky}'\ndeps = 'a'"
        ));
        Ran::of(project.program("sh").args(["-ec", &script])).exits(code);
        assert_eq!((project.count("a"), project.count("flaky")), (1, needed.min(3)));
    }
}

#[test]
fn state_that_is_carried_to_another_path_resumes_there() {
    let (first, second) = (survivor::project(), survivor::project());
    let failed = first.write("../fail", "").run("").exits(1);
    second.sh(&format!("tar -C '{}' -cf - .weaver | tar -xf -", first.root.display()));
    second.run("--mode resume-only").ok().executes(&["last"]).outcome("once", "reused");
    assert!(failed.finished().contains(&"once".into()));
}

#[test]
fn every_command_line_in_the_manual_is_understood() {
    let text: String = pages()
        .into_iter()
        .flat_map(|page| ["sh", "console", "yaml"].map(|kind| blocks(&page, kind).concat()))
        .collect();
    let arguments = text
        .lines()
        .filter_map(|line| line.split_once("weaver ")?.1.split(['#', '&', ';', '|']).next());
    let arguments: Vec<&str> =
        arguments.filter(|it| it.starts_with("run") || it.starts_with("resume")).collect();
    assert!(arguments.len() > 8, "{arguments:?}");
    for arguments in arguments {
        let options = arguments.split(" -- ").next().unwrap();
        assert!(Project::empty().sh(&format!("weaver {options} --help")).contains("Usage"));
    }
}

#[test]
fn the_first_graphs_of_the_manual_build_a_program() {
    let program = "#include \"code.h\"\nint main(void) { return CODE; }";
    let project = Project::new(&blocks("README.md", "toml")[0]);
    project
        .write("main.c", program)
        .write("code.h", "#define CODE 0")
        .run("")
        .ok()
        .executes(&["compile"]);
    let project = Project::new(&blocks("docs/graph.md", "toml")[0]);
    project
        .write("src/main.c", program.replace("code.h", "../include/code.h"))
        .write("include/code.h", "#define CODE 0");
    project.write("publish.sh", "#!/bin/sh\n$1 && mark").sh("chmod +x publish.sh");
    project.run("").ok().executes(&["compile", "link"]);
    project.write("include/draft/new.h", "").run("publish").ok().executes(&["publish"]);
    project.run("publish").ok().executes(&[]);
    assert_eq!(project.count("publish"), 1);
}

#[test]
fn the_batch_of_the_manual_is_merged_from_its_shards() {
    let project = Project::empty().with(
        "PATH",
        format!("{}:.:/usr/bin:/bin", std::path::Path::new(WEAVER).parent().unwrap().display()),
    );
    let graph = blocks("docs/batches.md", "toml")[0].replace("100]", "3]");
    project
        .write("weaver.toml", graph)
        .write("scenarios.jsonl", r#"{"map": "hall"}"#)
        .write("maps/hall.json", "");
    project.write("sim.py", "").write("python", "#!/bin/sh\necho \"$@\"").sh("chmod +x python");
    project.sh("for n in 1 2; do mkdir shard-$n; cp -R [mpw]* sim.py *.jsonl shard-$n; weaver -C shard-$n run --shard $n/2; done; mkdir results");
    project.write("python", "#!/bin/sh\nexit 1").sh(&blocks("docs/batches.md", "sh")[0]);
    assert_eq!(
        project.lines("results/episodes.jsonl")[5]["output"],
        "sim.py --map hall --seed 2 --algo sf"
    );
}

/// A project with the first graph of a page, and a shell script for each program that it calls.
fn with_programs(page: &str, programs: &[(&str, &str)]) -> Project {
    let project = Project::new(&blocks(page, "toml")[0]);
    for (name, script) in programs {
        project.write(name, format!("#!/bin/sh\n{script}")).sh(&format!("chmod +x {name}"));
    }
    let path = project.sh("printf %s \"$PWD:$PATH\"");
    project.with("PATH", path)
}

#[test]
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
fn the_observed_program_follows_its_header() {
    let project = Project::new(&blocks("docs/observing.md", "toml")[0]);
    project.write("main.c", "#include \"config.h\"\nint main(void) { return CODE; }");
    project.write("config.h", "#define CODE 0").run("").ok().executes(&["app", "test"]);
    let session = &blocks("docs/observing.md", "console")[0];
    let explained = session.strip_prefix("$ weaver explain app\n").unwrap();
    project.write("config.h", "#define CODE 1").weaver("explain app").ok().prints(explained);
}

#[test]
fn the_parameters_and_arguments_reach_their_commands() {
    let page = "docs/parameters.md";
    let project = with_programs(page, &[("train", "echo \"$@\""), ("pytest", "mark \"$*\"")]);
    project.sh(&blocks(page, "sh")[0]);
    assert_eq!(project.sh("cat models/*"), "--lr 3e-4 --seed 1\n--lr 3e-4 --seed 4\n");
    assert_eq!(project.marks(), ["-k parser"]);
}

#[test]
fn a_bad_sample_holds_up_only_itself_and_the_merge() {
    let (page, copy) = ("docs/pipelines.md", "grep -h good \"$@\"");
    let project = with_programs(page, &[("tidy", copy), ("features", copy), ("merge", copy)]);
    project
        .write("samples.csv", "sample,path\ns01,a\ns03,b\n")
        .write("a", "bad")
        .write("b", "good");
    project.run("-k").exits(1).executes(&["clean[s=s01]", "clean[s=s03]", "features[s=s03]"]);
    project.write("a", "good").sh(&blocks(page, "sh")[0]);
    assert_eq!(project.read("all.npy"), "good\ngood\n");
}

#[test]
#[ignore = "needs Redis"]
fn the_test_of_the_service_example_has_its_database() {
    let port = free_port().to_string();
    let ping = format!("redis-cli -p {port} ping");
    let project = with_programs("docs/developing.md", &[("pytest", &ping)]);
    project.edit("weaver.toml", "6390", &port).write("app/cart.py", "").write("tests/cart.py", "");
    project.weaver("run test").ok().prints("[test] PONG").says("ready redis");
    project.weaver("run test").ok().says("1 up to date").never_says("redis");
}

#[test]
#[ignore = "needs npm"]
fn the_monorepo_of_the_readme_builds_each_package_after_those_it_uses() {
    let project = crate::real_projects::project(&blocks("README.md", "toml")[1]);
    project.write("package.json", r#"{"workspaces": ["packages/*"]}"#).write(".gitignore", "dist");
    for (name, uses, reads) in
        [("app", json!({"lib": "*"}), "../lib/dist/out"), ("lib", json!({}), "source")]
    {
        let scripts = json!({"build": format!("mkdir dist && cp {reads} dist/out")});
        let manifest = json!({"name": name, "dependencies": uses, "scripts": scripts});
        project.write(&format!("packages/{name}/package.json"), manifest.to_string());
    }
    for text in ["1", "2"] {
        project.write("packages/lib/source", text).run("").ok().says("2 executed");
        assert_eq!(project.read("packages/app/dist/out"), text);
    }
}
