//! weaver in Ninja's place, beside Ninja 1.13 on the same manifests. Each is `ninja` on its own `PATH`.

use std::path::Path;

use crate::measure::{Tool, WEAVER, figure, in_turn, jobs, row};
use crate::servers;

/// Each rule's command stays in the manifest, as a comment after one that only writes its outputs.
const STUB_COMMANDS: &str = r#"sed -i -E '/^rule (RERUN_CMAKE|CLEAN|HELP)/,/^$/! s/^  command = /&set -- $out; for o; do echo $$o > $$o; done; test -z "$depfile" || echo "$$1:" > "$depfile" # /' build/CMakeFiles/rules.ninja"#;

/// Each builds in the folder `build` below its own.
fn tools(dir: &Path) -> [Tool; 2] {
    let real = servers::tool("../ninja/bin/ninja");
    [("weaver", Path::new(WEAVER)), ("Ninja", &real)].map(|(name, program)| {
        let mut tool = Tool::new(name, &dir.join(name), &["ninja", "-C", "build", "-j", &jobs()]);
        tool.sh(&format!("mkdir bin; ln -s '{}' bin/ninja", program.display()));
        tool.variables.push((
            "PATH".into(),
            format!("{}/bin:/usr/local/bin:/usr/bin:/bin", tool.dir.display()),
        ));
        tool
    })
}

/// Returns the seconds that it took.
fn configure(tool: &Tool, source: &str, flags: &[&str]) -> f64 {
    tool.sh("rm -rf build");
    let words = ["cmake", "-G", "Ninja", "-B", "build", "-S", source]
        .into_iter()
        .chain(flags.iter().copied());
    Tool { words: words.map(str::to_owned).collect(), ..tool.clone() }.run().0
}

/// The seconds of a build, which must print `expected`. Only weaver is asked what it has counted.
fn build(tool: &Tool, expected: &str) -> f64 {
    let mut command = tool.command();
    let started = std::time::Instant::now();
    let output =
        command.args(["-d", "stats"].iter().filter(|_| tool.name == "weaver")).output().unwrap();
    let seconds = started.elapsed().as_secs_f64();
    let printed = String::from_utf8_lossy(&output.stdout);
    let is_checked = tool.name == "weaver" || expected.contains("no work");
    assert!(
        output.status.success() && (!is_checked || printed.contains(expected)),
        "{}: {printed}",
        tool.name
    );
    seconds
}

/// `edges` is how many a build has.
fn project(dir: &Path, name: &str, source: &str, flags: &[&str], edges: usize, rounds: usize) {
    let tools = tools(dir);
    row(
        &format!("Ninja: CMake configures {name}"),
        &in_turn(&tools, 11, |tool, _| configure(tool, source, flags)),
    );
    let cold = in_turn(&tools, rounds, |tool, _| {
        configure(tool, source, flags);
        tool.sh("rm -rf .cache");
        build(tool, &format!("ninja: {edges} executed in"))
    });
    row(&format!("Ninja: {name}, cold"), &cold);

    let [weaver, ninja] = tools;
    let launchers = ["-DCMAKE_C_COMPILER_LAUNCHER=ccache", "-DCMAKE_CXX_COMPILER_LAUNCHER=ccache"];
    let with_ccache = [flags, &launchers].concat();
    configure(&ninja, source, &with_ccache);
    ninja.run();
    let again = in_turn(&[weaver, Tool { name: "Ninja with ccache", ..ninja }], 7, |tool, _| {
        configure(tool, source, if tool.name == "weaver" { flags } else { &with_ccache });
        tool.sh(":");
        build(tool, &format!("ninja: {edges} restored in"))
    });
    row(&format!("Ninja: {name}, in a new build folder"), &again);
}

pub fn projects(dir: &Path) {
    let libpng = libpng_src::source_path().display().to_string();
    project(&dir.join("libpng"), "libpng", &libpng, &["-DCMAKE_BUILD_TYPE=Release"], 64, 5);
    let flags = ["-DBUILD_GMOCK=OFF", "-Dgtest_build_samples=ON"];
    project(&dir.join("googletest"), "googletest", "/usr/src/googletest", &flags, 28, 3);
}

fn no_ops(case: &str, tools: &[Tool]) {
    for tool in tools {
        tool.run();
        tool.sh(":");
    }
    row(case, &in_turn(tools, 15, |tool, _| build(tool, "ninja: no work to do.")));
}

/// 99,000 files are copied, and joined in 1,000 archives.
pub fn generated(dir: &Path) {
    let tools = tools(dir);
    let mut manifest =
        "rule copy\n  command = cp $in $out\nrule join\n  command = cat $in > $out\n".to_owned();
    for folder in 0..1000 {
        let mut objects = String::new();
        for name in (0..99).map(|file| format!("{folder}/{file}")) {
            tools[0].write(&format!("../src/{name}.c"), &name);
            manifest += &format!("build obj/{name}.o: copy ../../src/{name}.c\n");
            objects += &format!(" obj/{name}.o");
        }
        manifest += &format!("build lib/{folder}.a: join{objects}\n");
    }
    for tool in &tools {
        tool.write("build/build.ninja", &manifest);
    }
    no_ops("Ninja: no-op, 100,000 edges", &tools);
    assert_eq!(tools[0].read("build/lib/7.a"), tools[1].read("build/lib/7.a"));
}

pub fn llvm(dir: &Path) {
    let case = "Ninja: no-op, LLVM with its commands stubbed";
    let Ok(source) = std::env::var("LLVM_SOURCE") else {
        return figure(case, "not measured: LLVM_SOURCE is not set".into());
    };
    let tools = tools(dir);
    let configured =
        in_turn(&tools, 1, |tool, _| configure(tool, &source, &["-DCMAKE_BUILD_TYPE=Release"]));
    row("Ninja: CMake configures LLVM (one run)", &configured);
    for tool in &tools {
        tool.sh(STUB_COMMANDS);
    }
    no_ops(case, &tools);
}
