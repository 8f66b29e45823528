//! weaver beside Ninja 1.13 itself: the same answers, and turns in one build folder.

use super::*;

fn real(project: &Project, arguments: &str) -> Built {
    project.built_by(project.program(&real_ninja()).args(arguments.split_whitespace()))
}

#[track_caller]
fn assert_same(project: &Project, arguments: &str) {
    let (theirs, ours) = (real(project, arguments).ran, project.ninja(arguments));
    assert_eq!(
        (ours.code, &ours.stdout),
        (theirs.code, &theirs.stdout),
        "{arguments}{ours}{theirs}"
    );
}

#[test]
#[ignore = "needs Ninja 1.13"]
fn the_language_means_the_same() {
    for (text, others, _) in language::MANIFESTS {
        let project = language::project_with(text, others);
        for tool in ["commands", "targets all", "compdb", "rules -d"] {
            assert_same(&project, &format!("-t {tool}"));
        }
    }
}

#[test]
#[ignore = "needs Ninja 1.13"]
fn the_tools_print_the_same() {
    let project = tools::built_project();
    for tool in [
        "commands",
        "commands -s app",
        "commands a.c^",
        "compdb",
        "compdb -x link cc",
        "compdb-targets all",
        "inputs",
        "inputs -d -E all app",
        "inputs -0 app",
        "multi-inputs app a.o",
        "multi-inputs -d ; -0 all",
        "query a.o app a.c checked",
        "rules",
        "rules -d",
        "targets",
        "targets depth 2",
        "targets depth 0",
        "targets all",
        "targets rule",
        "targets rule cc",
        "targets other",
        "query",
        "query unknown",
        "clean -r",
        "cleandead",
        "recompact",
        "restat",
    ] {
        assert_same(&project, &format!("-t {tool}"));
    }
    assert_same(&project, "--version");
    project.ninja("").ok();
    for arguments in ["-n -t clean", "-n -t clean -r cc", "-n -t clean app"] {
        assert_same(&project, arguments);
    }
}

#[test]
#[ignore = "needs Ninja 1.13"]
fn the_two_take_turns_and_neither_leaves_the_other_stale() {
    let project = manifest(
        "flag = one\nbuild a.o: cc a.c\n  flags = -DFLAG=$flag\nbuild app: run a.o\n  script = cc a.o -o app
build deployed: run\n  script = echo $flag > ../deployed && touch deployed",
    );
    project.write("a.c", "#include \"a.h\"\n#define T(x) #x\n#define S(x) T(x)\nint puts(const char *);\nint main(void) { puts(S(FLAG) WORD); }");
    let mut random = fastrand::Rng::with_seed(1);
    let (mut flag, mut word) = ("one", "a");
    project.write("a.h", "#define WORD \"a\"");
    for turn in 0..30 {
        let (next_flag, next_word) =
            (["one", "two"][random.usize(..2)], ["a", "b"][random.usize(..2)]);
        project.tick().edit(
            "build.ninja",
            &format!("flag = {flag}"),
            &format!("flag = {next_flag}"),
        );
        if next_word != word {
            project.write("a.h", format!("#define WORD \"{next_word}\""));
        }
        (flag, word) = (next_flag, next_word);
        let ran = if random.bool() { real(&project, "").ran } else { project.ninja("") }.ok();
        assert_eq!(ran.stderr, "", "turn {turn}");
        assert_eq!(
            project.sh("./app; cat ../deployed"),
            format!("{flag}{word}\n{flag}\n"),
            "turn {turn}{ran}"
        );
    }
    // What Ninja has built to the same bytes needs no work, and a build with no work spares Ninja's log.
    project.ninja("app").ok();
    real(&project, "").ran.ok();
    project.build("app").executes(&[]).prints("no work to do");
    real(&project, "").executes(&[]);
}
