//! Each recipe of `docs/recipes.md`, on a small project with the real tools.

use super::section;
use super::transcripts::follow;
use crate::harness::*;
use crate::real_projects;

#[track_caller]
fn cook(project: &Project, recipe: &str) {
    follow(project, &section("docs/recipes.md", &format!("{recipe}\n")));
}

#[test]
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
fn c() {
    let project = Project::empty();
    project
        .write("include/sum.h", "int sum(int, int);\n")
        .write("src/sum.c", "#include \"sum.h\"\nint sum(int a, int b) { return a + b; }")
        .write("src/main.c", "#include \"sum.h\"\nint main(void) { return sum(2, 2) != 4; }");
    cook(&project, "C");
    project.edit("src/sum.c", "a + b", "a - b").run("").exits(1).outcome("test", "failed");
}

#[test]
#[ignore = "needs to run Cargo"]
fn rust() {
    let project = crate::workspaces::with_cargo(real_projects::project(""));
    project
        .write("Cargo.toml", "[package]\nname = 'demo'\nversion = '1.0.0'\nedition = '2021'")
        .write("src/lib.rs", "#[test]\nfn parser() { assert_eq!(2 + 2, 4); }")
        .write(".gitignore", "target")
        .sh("cargo generate-lockfile --offline");
    cook(&project, "Rust");
    project.edit("src/lib.rs", "4", "5").run("test").exits(1);
}

#[test]
#[ignore = "needs npm, and TypeScript and Prettier from its registry"]
fn npm() {
    let project = real_projects::project("");
    let tools = json!({"prettier": "3.3.3", "typescript": "5.6.3"});
    let options = json!({"compilerOptions": {"outDir": "dist", "types": []}, "include": ["src"]});
    project
        .write("package.json", json!({"name": "demo", "devDependencies": tools}).to_string())
        .write("tsconfig.json", options.to_string())
        .write("src/sum.ts", "export  const sum=(a:number,b:number)=>a+b")
        .write("src/sum.test.ts", "import {sum} from './sum'\nif(sum(2,2)!==4)throw Error('wrong')")
        .sh("npm install --package-lock-only");
    cook(&project, "npm");
    project.edit("src/sum.ts", "a + b", "a - b").run("").exits(1).outcome("test", "failed");
}

#[test]
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
#[ignore = "needs Python's venv, and pytest from its registry"]
fn python() {
    let project = real_projects::project("");
    project
        .write("requirements.txt", "pytest==8.3.3\n")
        .write("conftest.py", "")
        .write("shop/prices.py", "def total(net):\n    return net + 1\n")
        .write(
            "test_prices.py",
            "from shop.prices import total\ndef test():\n    assert total(1) == 2\n",
        );
    cook(&project, "Python");
    project.edit("shop/prices.py", "+ 1", "+ 100").run("").exits(1).outcome("test", "failed");
}

#[test]
fn a_sample_pipeline() {
    let project = Project::empty();
    project.write("samples.csv", "sample,path\ns1,reads/s1.txt\ns2,reads/s2.txt\n");
    for sample in ["s1", "s2", "s3"] {
        project.write(&format!("reads/{sample}.txt"), "ACG\nACGTA\nACGTACG\n");
    }
    cook(&project, "A sample pipeline");
    assert_eq!(project.sh("cat out/counts/s[12].txt | tr -d ' '"), "1\n2\n");
}

/// The API is a file that counts calls. The first for `q2` is charged, and then fails.
const ASK: &str = r#"
import json, os, sys
prompt = json.load(sys.stdin)["prompt"]
with open(os.path.expanduser("~/marks"), "a+") as calls:
    calls.write(prompt["id"] + "\n")
    calls.seek(0)
    if prompt["id"] == "q2" and calls.read().count("q2") == 1:
        sys.exit("the connection was reset")
print(json.dumps({"model": sys.argv[2], "answer": prompt["text"].upper()}))
"#;

#[test]
#[ignore = "needs Python"]
fn a_paid_api_batch() {
    let project = Project::empty();
    let prompts = ["q1", "q2", "q3"].map(|id| format!("{}\n", json!({"id": id, "text": "warp"})));
    cook(project.write("ask.py", ASK).write("prompts.jsonl", prompts.concat()), "A paid API batch");
    assert_eq!(["q1", "q2", "q3"].map(|id| project.count(id)), [1, 2, 1]);
    assert_eq!(
        project.lines("answers.jsonl")[1]["output"],
        json!({"model": "small", "answer": "WARP"})
    );
}

#[test]
fn a_release() {
    let project = Project::empty().with("UPLOAD_TOKEN", "s3cr3t");
    project
        .write("VERSION", "1.0.0\n")
        .write("src/tool", "")
        .write("test.sh", "#!/bin/sh\ntest -e src/tool")
        .write("upload.sh", "#!/bin/sh\nmark \"$(tar -xOzf \"$1\" VERSION) $UPLOAD_TOKEN\"")
        .sh("chmod +x *.sh");
    cook(&project, "A release with a publish step");
    project.write("VERSION", "1.0.2\n").run("").ok().executes(&["package"]);
    assert_eq!(project.marks(), ["1.0.0 s3cr3t", "1.0.1 s3cr3t"]);
}
