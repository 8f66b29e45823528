//! Dyndep files, which an edge makes in the same build that needs them.

use super::*;

/// Each source names the module that it makes and then those that it uses, as Fortran's do.
const MODULES: &str = r#"rule scan
  command = ran $out && sh scan $in > $out
rule compile
  command = ran $out && set -- $$(head -n 1 $in) && made=$$1 && shift && cat $in $$(for m; do echo $$m.mod; done) > $out && cp $out $$made.mod
  dyndep = modules.dd
build modules.dd: scan a b c
build a.o: compile a || modules.dd
build b.o: compile b || modules.dd
build c.o: compile c || modules.dd"#;

const SCAN: &str = r#"echo 'ninja_dyndep_version = 1'
for file; do
    read made used < $file
    echo "build $file.o | $made.mod: dyndep |" $(for m in $used; do echo $m.mod; done)
done"#;

fn modules() -> Project {
    let project = manifest(MODULES);
    project.write("scan", SCAN).write("a", "ma mb\n").write("b", "mb mc\n").write("c", "mc\n");
    project
}

#[test]
fn the_file_orders_the_edges_and_pulls_in_those_that_they_need() {
    let project = modules();
    let built = project.build("a.o");
    assert_eq!(built.executed, ["modules.dd", "c.o", "b.o", "a.o"]);
    built.ran.ok().prints("[4/4]");
    project.settles(&[]);
    project.write("b", "mb mc\nbody\n").settles(&["modules.dd", "b.o", "a.o"]);
    project.start_over("*.o *.mod *.dd").settles(&[]);
    assert_eq!(project.read("ma.mod"), "ma mb\nmb mc\nbody\nmc\n");
}

#[test]
fn a_file_from_an_earlier_build_is_not_believed() {
    let project = modules();
    project.settles(&["modules.dd", "a.o", "b.o", "c.o"]);
    // The old order and the new would make a cycle.
    project.write("a", "ma\n").write("b", "mb ma\n").write("c", "mc mb\n");
    assert_eq!(project.build("").executed, ["modules.dd", "a.o", "b.o", "c.o"]);
    project
        .write("a", "ma\nbody\n")
        .write("c", "mc\nalone\n")
        .build("c.o")
        .executes(&["modules.dd", "c.o"]);
    project.write("modules.dd", "torn").settles(&["a.o", "b.o"]);
}

#[test]
fn no_edge_runs_twice_and_keep_going_counts_over_the_whole_build() {
    let project = modules();
    let more = "\nbuild always: phony\nbuild forced: run | always\n  script = true\nbuild bad: run\n  script = exit 7\n";
    project.write("build.ninja", project.read("build.ninja") + more);
    let built = project.build("-k 0");
    let mut executed = built.executed;
    executed.sort();
    assert_eq!(executed, ["a.o", "b.o", "bad", "c.o", "forced", "modules.dd"]);
    built.ran.exits(7).prints("cannot make progress due to previous errors");
}

#[test]
fn a_bad_file_or_a_cycle_in_it_is_an_error() {
    let project = modules();
    project
        .write("c", "mc ma\n")
        .ninja("")
        .exits(1)
        .says("dependency cycle: ma.mod -> mb.mod -> mc.mod -> ma.mod");
    project
        .write("c", "mc nowhere\n")
        .ninja("")
        .exits(1)
        .says("'nowhere.mod', needed by 'c.o', missing");
    project
        .write("scan", "echo nonsense")
        .ninja("")
        .exits(1)
        .says("modules.dd:1: expected 'ninja_dyndep_version = ...'\nnonsense\n^ near here");
}

#[test]
fn cleaning_knows_its_outputs() {
    let project = modules();
    project.ninja("").ok();
    project.ninja("-t cleandead").ok().prints("0 files");
    project.ninja("-t clean").ok().prints("7 files");
}
