//! A pipeline over a sample sheet at two sizes, and a monorepo beside Turborepo.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use crate::measure::*;

const PIPELINE: &str = r#"
[tasks.first]
foreach = { s = { file = "samples.csv", id = "sample" } }
run = "cp {{s.path}} first/{{s.sample}}.txt"
inputs = ["{{s.path}}"]
outputs = ["first/{{s.sample}}.txt"]

[tasks.second]
foreach = { s = { file = "samples.csv", id = "sample" } }
run = "cp first/{{s.sample}}.txt second/{{s.sample}}.txt"
inputs = ["first/{{s.sample}}.txt"]
outputs = ["second/{{s.sample}}.txt"]

[tasks.third]
foreach = { s = { file = "samples.csv", id = "sample" } }
run = "cp second/{{s.sample}}.txt third/{{s.sample}}.txt"
inputs = ["second/{{s.sample}}.txt"]
outputs = ["third/{{s.sample}}.txt"]

[tasks.merge]
run = "find third -type f -exec cat {} + > all.txt"
inputs = ["third"]
outputs = ["all.txt"]
"#;

pub fn pipeline(dir: &Path) {
    let [(large, slow), (small, quick)] = [30_000, 3000].map(|samples| {
        let tool = Tool::weaver(&dir.join(samples.to_string()), "graph.toml");
        let mut sheet = String::from("sample,path,note\n");
        for n in 0..samples {
            sheet += &format!("s{n},raw/{n}.txt,unused\n");
            tool.write(&format!("raw/{n}.txt"), format!("{n}\n"));
        }
        tool.write("samples.csv", sheet);
        tool.write("graph.toml", PIPELINE);
        tool.sh(":");
        let seconds = tool.time(&format!(": {} executed", 3 * samples + 1));
        assert_eq!(tool.read("all.txt").iter().filter(|&&byte| byte == b'\n').count(), samples);
        tool.sh(":");
        (tool, seconds)
    });
    let tools = [large, Tool { name: "3,000 samples", ..small }];
    row(
        "three stages over 30,000 samples: cold (one run)",
        &[("weaver", slow), (tools[1].name, quick)],
    );
    row("the same, no-op", &in_turn(&tools, 7, |tool, _| tool.time(": 90001 up to date")));
    figure("its peak memory", format!("{:.0} MB", tools[0].megabytes()));
}

const MONOREPO: &str = r#"
[tasks.build]
foreach = { pkg = { workspace = "package.json" } }
dir = "{{pkg.dir}}"
run = "npm run build"
deps = ["build[pkg={{pkg.deps}}]"]
inputs = [{ git = "{{pkg.dir}}" }, "package-lock.json"]
outputs = ["{{pkg.dir}}/dist"]
transitive = true

[tasks.test]
foreach = { pkg = { workspace = "package.json" } }
dir = "{{pkg.dir}}"
run = "npm test"
deps = ["build[pkg={{pkg.name}}]"]
inputs = [{ git = "{{pkg.dir}}" }]
"#;

const TURBO: &str = r#"{"tasks": {
  "build": {"dependsOn": ["^build"], "outputs": ["dist/**"]},
  "test": {"dependsOn": ["build"]}
}}"#;

/// Each package has ten sources, and uses up to three earlier packages.
fn write_packages(tool: &Tool) {
    for n in 0..100 {
        let used = BTreeSet::from([n / 2, n / 3, n / 7]);
        let used = used.iter().filter(|&&it| it < n).map(|it| format!(r#""@x/p{it}": "*""#));
        let scripts = r#"{"build": "mkdir -p dist && cat src/*.js > dist/index.js", "test": "test -s dist/index.js"}"#;
        let dependencies = Vec::from_iter(used).join(", ");
        tool.write(
            &format!("packages/p{n}/package.json"),
            format!(r#"{{"name": "@x/p{n}", "version": "1.0.0", "scripts": {scripts}, "dependencies": {{{dependencies}}}}}"#),
        );
        for file in 0..10 {
            tool.write(
                &format!("packages/p{n}/src/{file}.js"),
                format!("exports.f{file} = {n};\n").repeat(50),
            );
        }
    }
    let root = r#"{"name": "root", "private": true, "packageManager": "npm@10.0.0", "workspaces": ["packages/*"]}"#;
    tool.write("package.json", root);
    tool.write(
        ".gitignore",
        "node_modules\ndist\n.turbo\n.weaver\n.npm\n.config\n.cache\n.local\n",
    );
    tool.write("graph.toml", MONOREPO);
    tool.write("turbo.json", TURBO);
    tool.sh("npm install --offline --no-audit; git init -q; git add .; git -c user.name=bench -c user.email=bench commit -qm packages");
}

pub fn monorepo(dir: &Path) {
    let weaver = Tool::weaver(&dir.join("weaver"), "graph.toml");
    // With the caller's environment, which says how to reach the registry.
    let installed = dir.join("installed");
    let install = Command::new("npm")
        .args(["install", "--no-audit", "turbo@2.11.14", "--prefix"])
        .arg(&installed)
        .output();
    assert!(install.unwrap().status.success(), "npm could not install Turborepo");
    // Its own binary, without the script by which Node.js starts that.
    let files = walkdir::WalkDir::new(installed).into_iter().flatten();
    let binaries = files.filter(|file| file.file_name() == "turbo" && file.file_type().is_file());
    let binary = binaries.max_by_key(|file| file.metadata().unwrap().len()).unwrap().into_path();
    let words = [
        binary.to_str().unwrap(),
        "run",
        "build",
        "test",
        "--output-logs=none",
        "--concurrency",
        &jobs(),
    ];
    let mut turbo = Tool::new("Turborepo", &dir.join("turbo"), &words);
    let switches = ["TURBO_TELEMETRY_DISABLED", "TURBO_NO_UPDATE_NOTIFIER"];
    turbo.variables = switches.map(|name| (name.to_owned(), "1".to_owned())).into();

    let tools = [weaver, turbo];
    tools.iter().for_each(write_packages);
    row(
        "a monorepo of 100 packages: cold (one run)",
        &in_turn(&tools, 1, |tool, _| tool.time(": 200 executed")),
    );
    let printed = String::from_utf8(tools[1].command().output().unwrap().stdout).unwrap();
    assert!(printed.contains("200 cached, 200 total"), "{printed}");
    row("the same, no-op", &in_turn(&tools, 15, |tool, _| tool.time(": 200 up to date")));
}
