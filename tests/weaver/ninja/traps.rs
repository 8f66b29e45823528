//! Where a cache, or a decision by content, would go wrong on what generators really write.

use super::*;

fn modified(project: &Project, path: &str) -> std::time::SystemTime {
    project.path(path).metadata().unwrap().modified().unwrap()
}

#[test]
fn undeclared_side_files_are_restored() {
    let project = manifest(
        "build a.o: cc a.c\n  flags = -fPIC -g -gsplit-dwarf --coverage
build liba.so.1: run a.o\n  script = cc -shared --coverage a.o -Wl,-Map=a.map -o liba.so.1 && ln -sf liba.so.1 liba.so",
    );
    project.write("a.c", "int a(void) { return 1; }").settles(&["a.o", "liba.so.1"]);
    let all = "a.o a.dwo a.gcno a.map liba.so liba.so.1";
    let state = || project.sh(&format!("cksum {all}; readlink liba.so"));
    let first = state();
    project.start_over(all).settles(&[]);
    assert_eq!(state(), first);
    project.write("a.dwo", "").sh("rm liba.so");
    project.settles(&[]);
    assert_eq!(state(), first);
    // A build over the old files is cached as well.
    project.write("a.c", "int a(void) { return 2; }").settles(&["a.o", "liba.so.1"]);
    let second = state();
    project.start_over(all).settles(&[]);
    assert_eq!(state(), second);
}

#[test]
fn a_step_that_declares_only_a_stamp_or_runs_a_whole_build_is_never_restored() {
    let project = manifest(
        "build built: run\n  script = mkdir -p tree && echo 1 > tree/library && touch built
build nested: run\n  script = ninja -C inner && cp inner/out nested",
    );
    project
        .write("inner/build.ninja", "rule r\n  command = echo 1 > $out\nbuild out: r\n")
        .settles(&["built", "nested"]);
    project.start_over("built tree nested inner/out inner/.weaver").settles(&["built", "nested"]);
}

#[test]
fn what_links_and_compiles_read_without_declaring_it_counts() {
    let project = manifest(
        r#"build member.o: cc member.c
build thin.a: run member.o
  script = rm -f thin.a && ar csrDT thin.a member.o
build library.so: run library.c
  script = cc -shared -fPIC library.c -o library.so
build library.symbols: run library.so
  restat = 1
  script = echo same > library.symbols
build main.o: cc main.c
build app: run main.o thin.a | library.symbols
  script = cc main.o thin.a ./library.so -o app"#,
    );
    project
        .write("member.c", "int member = 1;")
        .write("library.c", "int table[1];")
        .write("data", "a");
    let main = r#"__asm__(".data\ndata: .incbin \"data\"\n.text"); extern char data; extern int member, table[];
        int printf(const char *, ...); int main(void) { printf("%d %c %d", member, data, table[0]); }"#;
    project.write("main.c", main).ninja("").ok();
    project
        .write("member.c", "int member = 2;")
        .settles(&["member.o", "thin.a", "app"])
        .says("app: member.o changed");
    project.write("library.c", "int table[9] = {7};").settles(&[
        "library.so",
        "library.symbols",
        "app",
    ]);
    project.write("data", "b").settles(&["main.o", "app"]).says("main.o: data changed");
    assert_eq!(project.sh("./app"), "2 b 7");
}

#[test]
fn a_header_that_shadows_another_and_a_new_compiler_count() {
    let project =
        manifest("build a.o: cc ../source/a.c\n  flags = -I../source/first -I../source/second");
    project
        .write("../source/a.c", "#include <a.h>\n")
        .write("../source/second/a.h", "int two;")
        .write("../source/first/other.h", "");
    project.settles(&["a.o"]);
    project.write("../source/first/a.h", "int one;").settles(&["a.o"]).says("first/a.h appeared");
    project.write("../bin/cc", "#!/bin/sh\nexec gcc -O1 \"$@\"\n").sh("chmod +x ../bin/cc");
    project.settles(&["a.o"]);
    project.edit("../bin/cc", "-O1", "-O2").settles(&["a.o"]).says("bin/cc changed");
}

#[test]
fn an_object_with_the_date_in_it_stays_in_place_and_is_not_restored() {
    let project = manifest(
        "build date.o: cc date.c\nbuild time.o: cc time.c\nbuild flag.o: cc flag.c\n  flags = -DWHEN=__TIMESTAMP__\nbuild comment.o: cc comment.c",
    );
    project
        .write("date.c", "char *d = __DATE__;")
        .write("time.c", "#include \"time.h\"\n")
        .write("time.h", "char *t = __TIME__;");
    project.write("flag.c", "char *w = WHEN;").write("comment.c", "/* no __DATE__ here */ int c;");
    project.settles(&["date.o", "time.o", "flag.o", "comment.o"]);
    project.sh("rm *.o");
    project
        .settles(&["date.o", "time.o", "flag.o"])
        .says("time.h uses __DATE__, __TIME__ or __TIMESTAMP__");

    let project = project.with("SOURCE_DATE_EPOCH", 1);
    project.ninja("").ok();
    project.start_over("*.o").settles(&["flag.o"]);
}

#[test]
fn the_whole_environment_is_passed_and_what_compilers_read_is_in_the_key() {
    let project = manifest(
        "build out: run\n  script = printenv ANYTHING > out\nbuild named: run\n  script = echo v$${VERSION} > named",
    );
    let project = project.with("ANYTHING", "1");
    project.settles(&["out", "named"]);
    assert_eq!(project.read("out"), "1\n");
    let mut project = project.with("ANYTHING", "2");
    project.settles(&[]);
    for name in ["CPATH", "LIBRARY_PATH", "SOURCE_DATE_EPOCH"] {
        project = project.with(name, "1");
        project.settles(&["out", "named"]).says(&format!("variable {name} was added"));
    }
    let project = project.with("VERSION", "3");
    project.settles(&["named"]);
    let project = project.with("WEAVER_NINJA_ENV", "OTHER,ANY*");
    project.settles(&["out", "named"]);
    assert_eq!(project.read("out"), "2\n");
}

#[test]
fn a_phony_with_no_inputs_forces_its_dependents_unless_its_file_exists() {
    let project = manifest(
        "build force: phony\nbuild alias: phony force\nbuild out: cat in | alias\nbuild after: cat in || force",
    );
    project.write("in", "1").build("").executes(&["out", "after"]);
    project.build("").executes(&["out"]).says("force does not exist, so it always runs");
    project.write("force", "").settles(&["out"]);
    project.write("force", "2").settles(&["out"]);
}

#[test]
fn an_output_that_is_never_created_runs_each_time_and_is_no_error() {
    let project = manifest(
        "build never: run\n  script = true\nbuild after: cat in | never
build quiet: run\n  script = true\n  restat = 1\nbuild spared: cat in | quiet",
    );
    project.write("in", "1").build("").executes(&["never", "after", "quiet", "spared"]);
    project.build("").executes(&["never", "after", "quiet"]);
}

#[test]
fn a_folder_can_be_an_input_and_its_tree_is_never_hashed() {
    let project =
        manifest("build names: run tree\n  script = ls tree > names\nbuild done: stamp tree");
    project.write("tree/deep/file", "1").sh("truncate -s 1T tree/deep/huge");
    project.settles(&["names", "done"]);
    project.write("tree/deep/file", "2").settles(&[]);
    project.tick().write("tree/new", "").settles(&["names", "done"]);
}

#[test]
fn a_command_finds_its_old_output_and_what_it_makes_of_that_is_not_restored() {
    let project =
        manifest("rule ar\n  command = ran $out && ar rcD $out $in\nbuild a.a: ar one two");
    project.write("one", "1").write("two", "2").settles(&["a.a"]);
    project.edit("build.ninja", "one two", "one").settles(&["a.a"]);
    assert_eq!(project.sh("ar t a.a"), "one\ntwo\n");
    project.start_over("a.a").settles(&["a.a"]).says("it used the a.a that was there before");
    assert_eq!(project.sh("ar t a.a"), "one\n");
}

#[test]
fn an_interrupted_edge_stays_dirty() {
    for (signal, generator) in [(Signal::INT, ""), (Signal::KILL, ""), (Signal::KILL, "1")] {
        let project = manifest(&format!(
            "build out: run in\n  generator = {generator}\n  script = cp in out && gate half && echo rest >> out"
        ));
        project.write("in", "half\n");
        let live = Live::of(&project, &mut project.ninja_command(""));
        let task = project.reach("half");
        live.signal(signal);
        let ran = live.wait();
        eventually("the command's end", || !is_alive(task));
        if signal == Signal::INT {
            ran.exits(130).prints("ninja: build stopped: interrupted by user.\n");
            assert!(!project.exists("out"));
        }
        project.open("half").settles(&["out"]);
        assert_eq!(project.read("out"), "half\nrest\n");
    }
}

#[test]
fn restored_files_get_the_present_time_and_identical_ones_are_left_alone() {
    let project = manifest("build same differs: run in\n  script = echo 1 > same && cp in differs");
    project.write("in", "1").settles(&["same"]);
    project.write("in", "2").settles(&["same"]);
    let before = modified(&project, "same");
    project.tick().write("in", "1").settles(&[]);
    assert_eq!(modified(&project, "same"), before);
    assert!(modified(&project, "differs") >= modified(&project, "in"));
}

#[test]
fn a_touched_input_runs_a_stamp_edge_again() {
    let project = manifest("build alias: phony in\nbuild done: stamp | alias\nbuild copy: cat in");
    project.write("in", "1").settles(&["done", "copy"]);
    project.tick().write("in", "1").settles(&["done"]).says("done: in was touched");
}

const REGENERATING: &str = "build build.ninja: run manifest.in\n  generator = 1\n  script = cp manifest.in build.ninja\nbuild out: cat in\ndefault out";

#[test]
fn the_manifest_is_rebuilt_first_and_read_again() {
    let project = manifest(REGENERATING);
    let text = project.read("build.ninja");
    project.write("manifest.in", &text).write("in", "1").tick().write("build.ninja", &text);
    // It has no record, and another command counts for nothing.
    project.settles(&["out"]);
    project.edit("build.ninja", "cp manifest.in", "cp -f manifest.in").settles(&[]);

    project.tick().write("manifest.in", text + "build new: cat in\n");
    assert_eq!(project.ninja("-n new").ok().stdout.lines().count(), 1);
    let ran = project
        .build("new")
        .executes(&["build.ninja", "new"])
        .says("manifest.in is newer than build.ninja");
    assert_eq!(ran.stdout.matches("[1/1]").count(), 2, "{ran}");
    project.ninja("-t clean").ok().prints("2 files");
    project.ninja("-t clean -g").ok().prints("1 files");
}

#[test]
fn a_manifest_that_cannot_be_rebuilt_or_never_settles_is_an_error() {
    let project = manifest(&REGENERATING.replace("cp manifest.in build.ninja", "test -e fine"));
    project.tick().write("manifest.in", "").write("in", "1");
    project.ninja("").exits(1).says("ninja: error: rebuilding 'build.ninja': subcommand failed");
    let built = project.write("fine", "").build("");
    assert_eq!(built.executed.len(), 100);
    built.ran.exits(1).says("manifest 'build.ninja' still dirty after 100 tries");
    // With `restat` it may leave the manifest as it is.
    project
        .edit("build.ninja", "generator = 1", "generator = 1\n  restat = 1")
        .tick()
        .write("manifest.in", "");
    project.settles(&["build.ninja", "out"]);
}

#[test]
fn depfiles_as_compilers_write_them() {
    let edges = "rule gen\n  command = ran $out && cp listing $out.d && echo 1 > $out\n  depfile = $out.d\n  deps = gcc\nbuild out: gen";
    let project = manifest(edges);
    let names = ["a b.h", "c#d.h", "e:f.h", "g$h.h", "i\\j.h", "second.h"];
    project.write("listing", "out other: a\\ b.h c\\#d.h \\\r\n e\\:f.h g$$h.h i\\j.h\r\nout: second.h\r\n\r\na\\ b.h:\r\n");
    for name in names {
        project.write(name, "1");
    }
    project.settles(&["out"]);
    assert!(!project.exists("out.d"));
    for name in names {
        project.write(name, "2").settles(&["out"]).says(&format!("{name} changed"));
    }
    project.write("listing", "").settles(&["out"]);
    project.write("listing", "out: gone.h\n").build("-d keepdepfile").executes(&["out"]);
    assert!(project.exists("out.d"));
    project.build("").executes(&["out"]);
    project
        .write("listing", "no rule\n")
        .ninja("")
        .exits(1)
        .prints("FAILED: [code=1] out")
        .prints("line 1 is no rule");
}

#[test]
fn a_missing_depfile_is_clean_with_deps_and_dirty_without() {
    let edge = |name, deps| {
        format!(
            "build {name}: run\n  script = echo 1 > {name}\n  depfile = {name}.d\n  deps = {deps}\n"
        )
    };
    let project = manifest(&(edge("with", "gcc") + &edge("without", "")));
    project.build("").executes(&["with", "without"]);
    project.build("").executes(&["without"]);

    let project = manifest(
        "build out: run\n  script = echo out: h > out.d && echo 1 > out\n  depfile = out.d",
    );
    project.write("h", "1").settles(&["out"]);
    project.sh("rm out.d");
    project.settles(&[]);
    assert_eq!(project.read("out.d"), "out: h\n");
    project.write("h", "2").settles(&["out"]);
}

#[test]
fn a_result_holds_only_in_a_build_folder_at_the_same_path() {
    let project = manifest("build a.o: cc ../a.c\n  flags = -g");
    project.write("../a.c", "int a;").settles(&["a.o"]);
    project
        .write("../elsewhere/build.ninja", project.read("build.ninja"))
        .build("-C ../elsewhere")
        .executes(&["a.o"]);
    assert!(project.read("../elsewhere/a.o").contains("elsewhere"));
}

#[test]
fn ninjas_log_is_void_before_any_output_is_written_and_both_its_files_exist() {
    let project =
        manifest("build out: run\n  script = cp .ninja_log seen && ls .ninja_deps && touch out");
    project
        .write(".ninja_log", "# ninja log v7\n1\t2\t3\tout\tabcdef\n1\t2\t3\tother\t123456\n")
        .settles(&["out"]);
    assert_eq!(project.read("seen"), "# ninja log v7\n1\t2\t3\tout\t0\n1\t2\t3\tother\t0\n");
}

#[test]
fn with_one_job_the_order_is_ninjas() {
    let project = manifest(
        "build short: cat in\nbuild c: cat b\nbuild alias: phony a\nbuild b: cat in | alias\nbuild a: cat in\nbuild last: cat in",
    );
    assert_eq!(project.write("in", "1").build("-j 1").executed, ["a", "b", "short", "c", "last"]);
}

#[test]
fn generators_call_it_from_inside_a_build_of_the_same_folder() {
    let project = manifest(
        "build first: cat in
build inner: cat first
build outer: run first
  script = ninja -t recompact && ninja -t restat build.ninja unknown && ninja -t cleandead && ninja -t compdb -x cat undefined $
      && ninja -n first | grep 'ninja: no work to do.' && ninja middle && touch outer
build middle: run
  script = env -u WEAVER_RUN_ID ninja inner && touch middle
default outer",
    );
    project.write("in", "1").settles(&["first", "outer", "middle", "inner"]);
    project.build("inner middle").executes(&[]).prints("no work to do");
}
