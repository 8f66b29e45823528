//! The `workspace` axis: its members are those that npm, pnpm and Cargo themselves list.

use std::path::Path;

use crate::harness::*;
use crate::real_projects;

/// Each member as `name dir deps`.
fn members(project: &Project, file: &str) -> Vec<String> {
    let run = "echo {{m.name}} {{m.dir}} {{m.deps}}";
    let graph = format!(
        "[tasks.t]\nforeach = {{ m = {{ workspace = '{file}' }} }}\nrun = '{run}'\ncollect = 'out'"
    );
    project.write("list.toml", graph).weaver("run --graph list.toml").ok();
    project
        .lines("out")
        .iter()
        .map(|line| line["output"].as_str().unwrap().replace('"', ""))
        .collect()
}

fn names(members: &[String]) -> Vec<&str> {
    members.iter().map(|member| member.split(' ').next().unwrap()).collect()
}

fn write_javascript_members(project: &Project) {
    for (folder, manifest) in [
        ("libs/core", r#"{"name": "@x/core", "//": "a", "//": "b"}"#),
        ("libs/group/ui", r#"{"name": "@x/ui", "peerDependencies": {"@x/core": "*"}}"#),
        ("libs/core/inner", r#"{"name": "inner", "dependencies": {"c": "file:.."}}"#),
        ("libs/old", r#"{"name": "old"}"#),
        ("libs/core/test/fixture", r#"{"name": "fixture"}"#),
        ("libs/core/node_modules/left-pad", r#"{"name": "left-pad"}"#),
        ("app", r#"{"name": "app", "devDependencies": {"@x/ui": "*", "inner": "npm:other@1"}}"#),
    ] {
        project.write(&format!("{folder}/package.json"), manifest);
    }
    project.write("libs/docs/README", "");
    let patterns = r#"["./app/", "libs/**", "!libs/old", "!**/test/**"]"#;
    project.write("package.json", format!(r#"{{"name": "root", "workspaces": {patterns}}}"#));
    project.write("pnpm-workspace.yaml", format!("packages: {patterns}"));
}

const JAVASCRIPT_MEMBERS: [&str; 4] = [
    "@x/core libs/core []",
    "@x/ui libs/group/ui [@x/core]",
    "app app [@x/ui]",
    "inner libs/core/inner [@x/core]",
];

#[test]
fn javascript_members_may_be_nested_excluded_and_scoped() {
    let project = Project::empty();
    write_javascript_members(&project);
    assert_eq!(members(&project, "package.json"), JAVASCRIPT_MEMBERS);
    project.edit("app/package.json", r#""@x/ui": "*""#, r#""alias": "workspace:@x/ui@*""#);
    project.edit("pnpm-workspace.yaml", "[", "['.', ");
    project
        .write("libs/core/dist/package.json", r#"{"name": "@x/core"}"#)
        .write("libs/core/dist/esm/package.json", "{}");
    assert_eq!(members(&project, "pnpm-workspace.yaml"), JAVASCRIPT_MEMBERS);
    project.write("package.json", r#"{"workspaces": {"packages": ["libs/{old,core}"]}}"#);
    assert_eq!(names(&members(&project, "package.json")), ["@x/core", "old"]);
}

#[test]
fn the_members_of_members_count_only_beside_a_yarnrc() {
    let project = Project::empty();
    project
        .write("package.json", r#"{"workspaces": ["app"]}"#)
        .write("app/package.json", r#"{"name": "app", "workspaces": ["plugins/*"]}"#)
        .write("app/plugins/a/package.json", r#"{"name": "a", "dependencies": {"app": "*"}}"#);
    assert_eq!(members(&project, "package.json"), ["app app []"]);
    project.write(".yarnrc.yml", "");
    assert_eq!(members(&project, "package.json"), ["a app/plugins/a [app]", "app app []"]);
}

#[test]
#[ignore = "needs npm and its registry"]
fn npm_and_pnpm_list_the_same_members() {
    let project = real_projects::project("");
    write_javascript_members(&project);
    let listed = |script: &str| {
        Vec::from_iter(project.sh(&format!("{script} | LC_ALL=C sort")).lines().map(str::to_owned))
    };
    install_pnpm(&project);
    let by_pnpm = listed("~/node_modules/.bin/pnpm -r exec printenv PNPM_PACKAGE_NAME");
    assert_eq!(names(&members(&project, "pnpm-workspace.yaml")), by_pnpm);
    for later in ["", r#", "libs/old""#] {
        project.edit("package.json", "]", &format!("{later}]"));
        let by_npm = listed(r#"npm pkg get name --workspaces | grep : | cut -d'"' -f2"#);
        assert_eq!(names(&members(&project, "package.json")), by_npm);
    }
}

fn install_pnpm(project: &Project) {
    project.sh("cd; npm install --no-package-lock --no-save pnpm@10.18.3");
}

#[test]
fn what_is_wrong_with_a_workspace_is_named() {
    let project = Project::new(
        "[tasks.t]\nforeach = { m = { workspace = 'package.json' } }\nrun = 'echo {{m.dir}}'",
    );
    let refuses = |error| drop(project.weaver("validate").exits(2).says(error));
    refuses("weaver.toml:2:");
    project.write("package.json", "{}").write("pnpm-workspace.yaml", "");
    refuses("for pnpm, name `pnpm-workspace.yaml`");
    project.write("package.json", r#"{"workspaces": ["*"]}"#).run("").ok().says("has no members");
    project.write("a/package.json", "{\n\"name\": }");
    refuses("a/package.json:2:");
    project.write("a/package.json", r#"{"name": "b"}"#).write("b/package.json", "{}");
    refuses("b/package.json: a/package.json has the name `b` too");
    project.write("a/package.json", "{}").edit("weaver.toml", "m.dir", "m.path");
    refuses("a member has `.name`, `.dir` and `.deps`");
    project.edit("weaver.toml", "package.json", "go.work");
    refuses("declares no workspace that weaver knows");
}

fn example() -> Project {
    let project = real_projects::project("");
    project.sh(&format!(
        "cp -R '{REPOSITORY}/graphs/monorepo/.' .; rm -rf .weaver node_modules packages/*/dist"
    ));
    project
}

/// For a graph like the example's, whose packages are installed, built and tested.
fn check_monorepo(project: &Project) {
    let items = |task: &str, names: &str| {
        Vec::from_iter(names.split(' ').map(|it| format!("{task}[pkg=@loom/{it}]")))
    };
    assert!(project.read("weaver.toml").lines().count() <= 25);
    project.run("").ok().says("9 executed").never_says("warning");
    project.run("").ok().executes(&[]);

    // What `cloth` compiles to stays the same, and `shop` runs the new code all the same.
    project.edit("packages/thread/src/index.ts", "repeat(length)", "padEnd(length, \"-\")");
    let users = "cloth shop thread";
    assert_eq!(
        project.run("").ok().started(),
        [items("build", users), items("test", users)].concat()
    );
    project.edit("packages/label/src/index.ts", "toUpperCase", "toLowerCase");
    project.run("").exits(1).executes(&["build[pkg=@loom/label]", "test[pkg=@loom/label]"]);
    project
        .edit("packages/label/src/index.ts", "toLowerCase", "toUpperCase")
        .run("")
        .ok()
        .executes(&[]);

    project.edit("packages/shop/package.json", r#""main""#, r#""description": "A shop", "main""#);
    project.run("").ok().executes(&["install", "build[pkg=@loom/shop]", "test[pkg=@loom/shop]"]);

    project.sh("mkdir packages/stall; cd packages/shop; cp -R *.json src ../stall; sed -i s,loom/shop,loom/stall, ../stall/package.json");
    let chain =
        [items("build", "cloth stall thread"), vec!["install".into()], items("test", "stall")]
            .concat();
    assert_eq!(project.run("test[pkg=@loom/stall]").ok().started(), chain);

    let cycle = r#""dependencies": {"@loom/shop": "*"}, "main""#;
    project.edit("packages/thread/package.json", r#""main""#, cycle);
    project.run("").exits(1).says(
        "dependency cycle: build[pkg=@loom/cloth] -> build[pkg=@loom/thread] -> build[pkg=@loom/shop] -> build[pkg=@loom/cloth]",
    );
}

#[test]
#[ignore = "needs npm and its registry"]
fn the_example_builds_and_tests_an_npm_workspace() {
    check_monorepo(&example());
}

#[test]
#[ignore = "needs npm and its registry"]
fn the_same_shape_serves_a_pnpm_workspace() {
    let project = example();
    install_pnpm(&project);
    project
        .write("pnpm-workspace.yaml", "packages:\n  - packages/*\nlinkWorkspacePackages: true\n");
    project.write("weaver.toml", &crate::manual::blocks("docs/monorepos.md", "toml")[1]);
    project.edit("weaver.toml", "--frozen-lockfile", "--no-lockfile").edit(
        "weaver.toml",
        r#", "pnpm-lock.yaml""#,
        "",
    );
    project.sh(r#"sed -i 's/"\*"/"workspace:*"/' packages/*/package.json"#);
    let path = project.sh("echo ~/node_modules/.bin:$PATH");
    check_monorepo(&project.with("PATH", path.trim()));
}

/// With the toolchain itself on `PATH`, because rustup needs the real home folder.
pub fn with_cargo(project: Project) -> Project {
    let folder = |program| Path::new(program).parent().unwrap().display();
    project.with("PATH", format!("{}:{}:/usr/bin:/bin", folder(env!("CARGO")), folder(WEAVER)))
}

fn cargo_workspace() -> Project {
    let project = Project::new(&crate::manual::blocks("docs/monorepos.md", "toml")[2]);
    project.write(
        "Cargo.toml",
        r#"[workspace]
        resolver = "2"
        members = ["crates/*", "crates/net/http", "app"]
        exclude = ["crates/old", "crates/net"]
        dependencies = { base = { path = "crates/base" } }"#,
    );
    for (folder, name, dependencies, code) in [
        ("crates/base", "base", "", "1"),
        ("crates/old", "old", "", "1"),
        ("crates/net/http", "http", "[dependencies]\nbase.workspace = true", "base::one()"),
        ("crates/lone", "lone", "[dev-dependencies]\nhelper = { path = '../../helper' }", "1"),
        ("helper", "helper", "", "1"),
        (
            "app",
            "app",
            "[target.'cfg(unix)'.dependencies]\nweb = { path = '../crates/net/http', package = 'http' }",
            "web::one()",
        ),
    ] {
        let package = format!(
            "[package]\nname = '{name}'\nversion = '0.1.0'\nedition = '2021'\n[lib]\ndoctest = false"
        );
        project.write(&format!("{folder}/Cargo.toml"), format!("{package}\n{dependencies}"));
        let test = "#[test] fn is_one() { assert_eq!(one(), 1) }";
        project.write(
            &format!("{folder}/src/lib.rs"),
            format!("pub fn one() -> u8 {{ {code} }}\n{test}"),
        );
    }
    project
}

#[test]
fn cargo_members_may_be_nested_excluded_and_implied() {
    assert_eq!(
        members(&cargo_workspace(), "Cargo.toml"),
        [
            "app app [http]",
            "base crates/base []",
            "helper helper []",
            "http crates/net/http [base]",
            "lone crates/lone [helper]"
        ]
    );
}

#[test]
fn a_dependency_on_the_root_package_is_followed_and_warned_of() {
    let project = cargo_workspace();
    project.edit(
        "Cargo.toml",
        "[workspace]",
        "[package]\nname = 'root'\n[dependencies]\nbase.workspace = true\n[workspace]",
    );
    project.edit("helper/Cargo.toml", "[lib]", "[dependencies]\nroot.path = '..'\n[lib]");
    assert!(members(&project, "Cargo.toml").contains(&"helper helper [base]".into()));
    project
        .weaver("validate")
        .ok()
        .says("`helper` depends on the package in `.`")
        .says("add `src` to `inputs`");
    project
        .edit("weaver.toml", r#""Cargo.lock""#, r#""src""#)
        .weaver("validate")
        .ok()
        .never_says("warning");
}

#[test]
#[ignore = "needs to run Cargo"]
fn the_same_shape_serves_a_cargo_workspace() {
    let project = with_cargo(cargo_workspace());
    project.write(".gitignore", "target\n").sh("git init -q; cargo generate-lockfile --offline");
    let metadata: Value =
        serde_json::from_str(&project.sh("cargo metadata --no-deps --format-version 1")).unwrap();
    let mut by_cargo = Vec::from_iter(
        metadata["packages"].as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap()),
    );
    by_cargo.sort_unstable();
    assert_eq!(names(&members(&project, "Cargo.toml")), by_cargo);

    project.run("").ok().says("10 executed");
    project.run("").ok().executes(&[]);
    project.edit("crates/base/src/lib.rs", "{ 1 }", "{ 2 }");
    let users = ["build", "test"]
        .map(|task| ["app", "base", "http"].map(|it| format!("{task}[crate={it}]")));
    assert_eq!(project.run("-k").exits(1).says("3 failed").started(), users.concat());
}
