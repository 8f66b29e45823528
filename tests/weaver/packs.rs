//! A result with many small files keeps them in a few packs.

use crate::harness::*;

const GRAPH: &str = r#"
[tasks.t]
run = """
mark; mkdir -p out/a out/b out/empty; cd out
seq 1500 | split -a 4 -l 1 - a/; seq 1500 | split -a 4 -l 1 - b/
cp ../in a/in; : > nothing; seq 90000 > large; ln -s a/aaaa link; chmod +x b/aaab"""
inputs = "in"
outputs = "out"
"#;

fn built() -> Project {
    let project = Project::new(GRAPH);
    project.write("in", "first").run("").ok();
    project
}

fn tree(project: &Project) -> String {
    project
        .sh("find out -printf '%p %y %m %l\\n' | sort; find out -type f | sort | xargs cat | cksum")
}

fn packs(project: &Project) -> Vec<String> {
    let mut blobs = project.files(".weaver/cache/blobs");
    blobs.retain(|blob| project.read(blob).len() < 100_000);
    blobs
}

#[test]
fn thousands_of_files_take_a_few_blobs_and_come_back_as_they_were() {
    let project = built();
    let made = tree(&project);
    assert!((2..20).contains(&packs(&project).len()), "{:?}", packs(&project));
    project.weaver("gc").ok();
    project.weaver("fsck").ok();
    project.sh("rm -r out");
    project.run("").ok().outcome("t", "restored");
    assert_eq!(tree(&project), made);
    project.sh("test out/large -nt out/a/aaaa");

    let inode = || project.sh("stat -c %i out/a/aaab");
    let before = inode();
    project.write("out/a/aaaa", "mine").sh("rm out/b/aaab");
    project.run("").ok().outcome("t", "restored").says("displaced");
    assert_eq!((tree(&project), inode()), (made, before));
}

#[test]
fn a_changed_file_changes_one_pack() {
    let project = built();
    let before = packs(&project).len();
    project.write("in", "second, and longer").run("").ok().executes(&["t"]);
    assert_eq!(packs(&project).len(), before + 1);
    project.write("in", "first").run("").ok().outcome("t", "restored");
    assert_eq!(project.read("out/a/in"), "first");
}

#[test]
fn a_damaged_or_missing_pack_is_found_before_anything_is_restored() {
    for is_missing in [false, true] {
        let project = built();
        let made = tree(&project);
        let pack = packs(&project).into_iter().max_by_key(|it| project.read(it).len()).unwrap();
        project.sh("rm -r out");
        if is_missing {
            project.sh(&format!("rm {pack}"));
            project.weaver("run --dry-run").ok().prints("missing or damaged");
        } else {
            project.damage(&pack);
        }
        project.weaver("fsck").exits(3);
        project.run("").ok().executes(&["t"]).says("missing or damaged").never_says("displaced");
        assert_eq!(tree(&project), made);
        project.weaver("fsck").ok();
    }
}

#[test]
fn a_private_file_makes_its_results_packs_private() {
    let project = Project::new(&GRAPH.replace("chmod +x", "chmod 600"));
    project.write("in", "secret").run("").ok();
    assert_eq!(project.sh("stat -c %a .weaver/cache/blobs/* | sort -u"), "600\n");
}

#[test]
fn more_than_a_restore_holds_in_memory_comes_back_through_a_glob() {
    let project = Project::new(
        "[tasks.t]\nrun = 'mkdir out/d; seq 5000000 | split -b 200000 - out/d/'\noutputs = 'out/*/??'",
    );
    project.run("").ok();
    let made = tree(&project);
    project.sh("rm -r out");
    project.run("").ok().outcome("t", "restored");
    assert_eq!(tree(&project), made);
}

#[test]
#[cfg(feature = "remote")]
fn packs_are_what_goes_to_a_shared_cache() {
    let (first, second) = (Project::new(GRAPH), Project::new(GRAPH));
    let remote = format!("--remote file://{}/remote", first.home.path().display());
    first.write("in", "first").sh("mkdir ~/remote");
    first.run(&remote).ok();
    assert!(first.sh("find ~/remote -type f").lines().count() < 25);
    second.write("in", "first").run(&remote).ok().outcome("t", "restored");
    assert_eq!(tree(&second), tree(&first));
}
