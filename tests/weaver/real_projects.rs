//! Projects as people have them, with their real tools from the registries. In each, a second run
//! executes nothing, a breaking edit fails the run, and no source is moved or reverted.

use crate::harness::*;

/// With the caller's settings for reaching the registries.
pub fn project(graph: &str) -> Project {
    let is_for_registries = |name: &str| {
        let name = name.to_uppercase();
        ["SSL_CERT_", "NODE_EXTRA_CA_CERTS", "PIP_", "NPM_CONFIG_"]
            .iter()
            .any(|it| name.starts_with(it))
            || name.ends_with("_PROXY")
    };
    let variables = std::env::vars().filter(|(name, _)| is_for_registries(name));
    let project = variables.fold(Project::new(graph), |it, (name, value)| it.with(&name, value));
    project
        .write("../.npmrc", "audit=false\nfund=false\nupdate-notifier=false\n")
        .sh("git init -q");
    project
}

#[track_caller]
fn has_displaced_nothing(project: &Project) {
    assert!(project.files(".weaver/runs").iter().all(|file| !file.contains("/displaced/")));
}

const JAVASCRIPT: &str = r#"
    [defaults]
    tools = [{ run = "node --version" }]
    pass_env = ["npm_config_*", "NPM_CONFIG_*"]

    [tasks.install]
    run = "npm ci"
    inputs = ["package.json", "package-lock.json", "packages/*/package.json"]
    outputs = ["node_modules", "!node_modules/.cache"]

    [tasks.format]
    run = "node_modules/.bin/prettier --cache --write packages/*/src"
    deps = ["install"]
    modifies = ["packages/*/src/**/*.ts"]

    [tasks.lib]
    run = "node_modules/.bin/tsc -p packages/lib"
    deps = ["install"]
    inputs = [{ git = "packages/lib" }]
    outputs = ["packages/lib/dist"]

    [tasks.app]
    run = "node_modules/.bin/tsc -p packages/app"
    deps = ["install", "lib"]
    inputs = [{ git = "packages/app" }]
    outputs = ["packages/app/dist"]

    [tasks.test]
    run = "test $(node packages/app/dist/index.js) = 42"
    deps = ["app"]
    cache = true
"#;

#[test]
#[ignore = "needs npm, and TypeScript and Prettier from its registry"]
fn an_npm_workspace_with_a_formatter_a_build_and_a_test() {
    let project = project(JAVASCRIPT);
    let tools = json!({"prettier": "3.3.3", "typescript": "5.6.3"});
    project.write(
        "package.json",
        json!({"name": "top", "workspaces": ["packages/*"], "devDependencies": tools}).to_string(),
    );
    for name in ["lib", "app"] {
        let manifest =
            json!({"name": format!("@demo/{name}"), "version": "1.0.0", "main": "dist/index.js"});
        let options =
            json!({"compilerOptions": {"outDir": "dist", "declaration": true, "types": []}});
        project.write(&format!("packages/{name}/package.json"), manifest.to_string());
        project.write(&format!("packages/{name}/tsconfig.json"), options.to_string());
    }
    let (lib, formatted) =
        ("packages/lib/src/index.ts", |n| format!("export const answer = (): number => {n};\n"));
    project
        .write(lib, "export  const answer=():number=>42")
        .write(".gitignore", "node_modules\ndist\n");
    project.write(
        "packages/app/src/index.ts",
        "import {answer} from '@demo/lib'\nconsole.log(answer())",
    );
    project.sh("npm install --package-lock-only");

    project.run("").ok().says("5 executed").never_says("warning");
    assert_eq!(project.read(lib), formatted(42));
    assert!(project.exists("node_modules/.cache/prettier"));
    project.run("").ok().says("5 up to date");

    // The app compiles to the same bytes, and only running it shows the fault.
    project
        .write(lib, "export  const answer=():number=>41")
        .write("packages/lib/src/new.ts", "export  {}");
    project.run("").exits(1).executes(&["app", "format", "lib", "test"]).outcome("test", "failed");
    assert_eq!(
        [project.read(lib), project.read("packages/lib/src/new.ts")],
        [formatted(41), "export {};\n".into()]
    );
    project.write(lib, "export const = ;").run("").exits(1).executes(&["format"]);
    assert_eq!(project.read(lib), "export const = ;");

    project.write(lib, formatted(42)).sh("rm packages/lib/src/new.ts; weaver clean");
    assert!(
        project.exists("node_modules/.cache/prettier")
            && !project.exists("node_modules/typescript")
    );
    project.run("").ok().executes(&[]);
    assert_eq!(
        project.sh("node packages/app/dist/index.js; node_modules/.bin/tsc -v"),
        "42\nVersion 5.6.3\n"
    );
    has_displaced_nothing(&project);
}

const PYTHON: &str = r#"
    [tasks.venv]
    run = "/usr/bin/python3 -m venv .venv; .venv/bin/pip install -q -r requirements.txt"
    inputs = ["requirements.txt"]
    outputs = [".venv"]
    tools = [{ run = "/usr/bin/python3 -VV" }]
    pass_env = ["PIP_*"]

    [tasks.test]
    run = ".venv/bin/python -m pytest -q"
    deps = ["venv"]
    inputs = ["pkg", "tests"]

    [tasks.table]
    run = "/usr/bin/python3 -c 'import pkg; print(pkg.double(21))' > table.txt"
    inputs = ["pkg"]
    outputs = ["table.txt"]

    [tasks.release]
    run = "test -e ~/approved"
    deps = ["test", "table"]
"#;

#[test]
#[ignore = "needs Python's venv, and pytest from PyPI"]
fn a_virtual_environment_with_pytest_in_two_checkouts_that_share_a_cache() {
    let cache = tempfile::tempdir().unwrap();
    let [first, second] = [(); 2].map(|()| {
        let project = project(PYTHON).with("WEAVER_CACHE_DIR", cache.path().display());
        project
            .write("requirements.txt", "pytest==8.3.3\n")
            .write("pkg/__init__.py", "def double(n: int) -> int:\n    return 2 * n\n");
        project.write(
            "tests/test_pkg.py",
            "import pkg\n\ndef test_double() -> None:\n    assert pkg.double(2) == 4\n",
        );
        project
    });
    first.run("").exits(1).outcome("test", "executed").never_says("warning");
    assert!(first.exists("pkg/__pycache__") && first.exists("tests/__pycache__"));
    first.write("../approved", "").run("").ok().executes(&["release"]);

    second.run("test table").ok().executes(&["test", "venv"]).outcome("table", "restored");
    for project in [&first, &second] {
        project.run("test table").ok().says("3 up to date");
        project.sh("rm -r .venv");
        project.run("test table").ok().executes(&[]);
        // Python rewrites the bytecode of files whose times have changed.
        let pip = project.sh(".venv/bin/pip --version; .venv/bin/python -m pytest -q");
        assert!(pip.contains(project.root.to_str().unwrap()), "{pip}");
        project.run("test table").ok().says("3 up to date");
    }

    second.edit("pkg/__init__.py", "2 * n", "n + 40").run("test").exits(1).says("assert 42 == 4");
    assert!(second.read("pkg/__init__.py").contains("n + 40"));
    first.run("test table").ok().executes(&[]);
    [&first, &second].into_iter().for_each(has_displaced_nothing);
}
