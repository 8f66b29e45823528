//! The manifest language, as commands see it. `src/load/ninja/tests.rs` has the mistakes in it.

use super::*;

/// Each with its name.
type OtherFiles = &'static [(&'static str, &'static str)];

/// Each manifest, any other files, and the commands that `-t commands` prints. `beside_ninja.rs` gives the
/// same to Ninja.
pub(super) const MANIFESTS: [(&str, OtherFiles, &str); 9] = [
    // A rule's variables are expanded late, an edge's and a file's at once.
    (
        "v = 1\nearly = $v\nrule r\n  command = say $v $early $own\nbuild a: r\n  own = $v\nv = 2\n",
        &[],
        "say 2 1 1\n",
    ),
    // An edge's variables do not see each other, but its paths and its rule see them.
    (
        "x = top\nrule r\n  command = say $x $y $in $out\nbuild $x.o: r $y.c\n  x = own\n  y = $x\n",
        &[],
        "say own top top.c own.o\n",
    ),
    (
        "rule r\n  command = say $$HOME$ $:${a.b}$a.b$\n     joined $in > $out\na.b = 1\na = 2\n\
         build o$ ut$:x: r it's $\n    in$$ ./d//e/../f\n",
        &[],
        "say $HOME :12.bjoined 'it'\\''s' 'in$' d/f > 'o ut:x'\n",
    ),
    // `include` shares the scope. `subninja` has its own, which sees the outer one's last values.
    (
        "v = top\nrule r\n  command = outer $v $w\ninclude one\nsubninja two\nbuild c: r\nw = late\n",
        &[
            ("one", "v = included\nbuild a: r\n"),
            ("two", "v = sub\nbuild b1: r\nrule r\n  command = inner $v $w\nbuild b2: r\n"),
        ],
        "outer included late\nouter sub late\ninner sub late\nouter included late\n",
    ),
    (
        "rule r\n  command = say $in / $out / $description\n  description = [$in_newline]\n\
         build a b | c: r d e | f || g |@ h\nbuild h: r\ndefault a\n",
        &[],
        "say d e / a b / [d\ne]\n",
    ),
    // A file's variable comes before the rule's, but only for an edge that has none of its own.
    (
        "description = file\nrule r\n  command = say $description\n  description = rule\n\
         build a: r\nbuild b: r\n  other = 1\n",
        &[],
        "say file\nsay rule\n",
    ),
    (
        "# a comment\r\nrule r\r\n  # indented\r\n  command = say $out # kept $\r\n  on\r\n\r\nbuild a: r\r\n",
        &[],
        "say a # kept on\n",
    ),
    (
        "ninja_required_version = 1.13\npool p\n  depth = 0\nrule build\n  command = say $out\n  pool = p\n\
         build a: build\nbuild b: build\n  pool =\nbuild c: build\ndefault c\ndefault a\n",
        &[],
        "say c\nsay a\n",
    ),
    ("rule r\n  command = say $out\nbuild é ../up /abs/./x: r\n", &[], "say 'é' ../up /abs/x\n"),
];

pub(super) fn project_with(text: &str, others: OtherFiles) -> Project {
    let project = Project::empty();
    project.write("build.ninja", text);
    for (name, text) in others {
        project.write(name, text);
    }
    project
}

#[test]
fn scopes_escapes_and_late_expansion() {
    for (text, others, commands) in MANIFESTS {
        assert_eq!(project_with(text, others).ninja("-t commands").ok().stdout, commands, "{text}");
    }
}

#[test]
fn a_mistake_gets_its_file_its_line_and_a_caret() {
    let project = manifest("subninja sub/more.ninja");
    project.write("sub/more.ninja", "\nbuild a: cat in\nbuild b: cta a\n");
    assert_eq!(
        project.ninja("").exits(1).stderr,
        "ninja: error: sub/more.ninja:3: unknown build rule 'cta', did you mean 'cat'?\n\
         build b: cta a\n         ^ near here\n"
    );
    project.sh("rm -r build.ninja .weaver");
    project
        .ninja("")
        .exits(1)
        .says("ninja: error: loading 'build.ninja': No such file or directory\n");
    assert!(!project.exists(".weaver"));
}

#[test]
fn each_kind_of_input_has_its_effect() {
    let project = manifest(
        "build out | extra: run explicit | implicit || first |@ check
  script = cat explicit first > out && echo 1 > extra
build first: cat order
build check: cat out checked
build user: cat extra
default out",
    );
    project.sh("for name in explicit implicit order checked; do echo 1 > $name; done");
    assert_eq!(project.build("").executed, ["first", "out", "check"]);
    project.write("implicit", "2").settles(&["out"]);
    project.write("checked", "2").settles(&["check"]);
    project.sh("rm extra");
    project.build("user").executes(&["user"]);

    let project = manifest("build out: cat in || first\nbuild first: cat order");
    project.write("in", "1").write("order", "1").settles(&["first", "out"]);
    project.write("order", "2").settles(&["first"]);
}

#[test]
fn a_phony_edge_stands_for_its_inputs() {
    let project =
        manifest("build inner: phony a\nbuild outer: phony inner || b\nbuild out: cat in | outer");
    project.write("a", "1").write("b", "1").write("in", "1").settles(&["out"]);
    project.write("a", "2").settles(&["out"]);
    // A folder of the same name changes nothing.
    project.write("b", "2").write("outer/file", "").settles(&[]);
}

#[test]
fn a_missing_source_stops_the_build_before_it_starts() {
    let project = manifest("build a: cat in\nbuild b: cat a ../gone\nbuild c: cat in || absent");
    project.write("in", "1");
    let built = project.build("b");
    assert!(built.executed.is_empty());
    built
        .ran
        .exits(1)
        .says("ninja: error: '../gone', needed by 'b', missing and no known rule to make it\n");
    project.ninja("c").exits(1).says("'absent', needed by 'c', missing");
    project.ninja("absent").exits(1).says("'absent' missing and no known rule to make it");
    project.ninja("in").ok().prints("no work to do");
}

#[test]
fn only_a_cycle_that_is_needed_is_an_error() {
    let project = manifest(
        "build a: cat b\nbuild b: cat c\nbuild c: cat a\nbuild fine: cat in\nbuild self: phony self fine",
    );
    project
        .write("in", "1")
        .build("self")
        .executes(&["fine"])
        .says("phony target 'self' names itself as an input");
    project.ninja("b").exits(1).says("dependency cycle: b -> c -> a -> b");
    project
        .ninja("-w phonycycle=err self")
        .exits(1)
        .says("dependency cycle: self -> self [-w phonycycle=err]");
}

#[test]
fn a_pool_limits_its_edges() {
    let edge = |n| {
        format!(
            "build o{n}: run\n  pool = one\n  script = mkdir busy && sleep 0.05 && rmdir busy && echo 1 > o{n}\n"
        )
    };
    manifest(&format!("pool one\n  depth = 1\n{}", String::from_iter((0..4).map(edge))))
        .ninja("-j 4")
        .ok();
}

#[test]
fn a_response_file_is_there_for_its_command_and_is_part_of_it() {
    let project = manifest(
        "rule link\n  command = ran $out && cat $$(cat r/$out.rsp) > $out\n  rspfile = r/$out.rsp\n  rspfile_content = $in $more\n\
         build out: link a b\n  more =",
    );
    project.write("a", "a").write("b", "b").settles(&["out"]);
    assert!(!project.exists("r/out.rsp"));
    project
        .edit("build.ninja", "more =", "more = a")
        .build("-d keeprsp")
        .executes(&["out"])
        .says("the response file r/out.rsp changed");
    assert_eq!((project.read("out"), project.read("r/out.rsp")), ("aba".into(), "a b a".into()));
    project.edit("build.ninja", "more = a", "more = none").ninja("").exits(1);
    assert_eq!(project.read("r/out.rsp"), "a b none");
}

#[test]
fn deps_msvc_takes_the_included_files_out_of_the_output() {
    let project = manifest(
        "msvc_deps_prefix = Remarque : \nrule cl\n  command = ran $out && cp $in $out && printf 'a.c\\nRemarque :   h.h\\r\\nwarning\\n'\n  \
         deps = msvc\n  description = CL\nbuild out: cl a.c",
    );
    project.write("a.c", "1").write("h.h", "1");
    assert_eq!(project.settles(&["out"]).stdout, "[1/1] CL\nwarning\n");
    project.write("h.h", "2").settles(&["out"]).says("h.h changed");
    assert_eq!(
        project.write("h.h", "1").start_over("out").settles(&[]).stdout,
        "[1/1] CL\nwarning\n"
    );
}

#[test]
fn builddir_has_ninjas_two_files() {
    let project = manifest("builddir = state/ninja\nbuild out: cat in");
    project.write("in", "1").settles(&["out"]);
    assert_eq!(project.files("state"), ["state/ninja/.ninja_deps", "state/ninja/.ninja_log"]);
}

#[test]
fn names_are_bytes_and_are_no_globs() {
    let project = manifest("build Out[1]: cat in*\nbuild out[1]: cat in*");
    let mut text = std::fs::read(project.path("build.ninja")).unwrap();
    text.extend(b"# caf\xe9\nbuild caf\xe9: run\n  script = echo 100% \"\\$$\" > caf\xe9\n");
    project.write("build.ninja", text).write("in*", "1").write("in2", "2").ninja("").ok();
    project.write("in2", "3").ninja("").ok().prints("no work to do");
    assert_eq!(project.sh("cat 'Out[1]' 'out[1]' \"$(printf 'caf\\351')\""), "11100% $\n");
}

#[test]
fn the_shell_has_no_errexit() {
    manifest("build out: run\n  script = false; echo 1 > out").settles(&["out"]);
}
