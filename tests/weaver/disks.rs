//! Real disks that fill up or lose their power.
#![cfg(target_os = "linux")]

use crate::harness::disk::Mounted;
use crate::harness::*;

fn power_cut(seed: u64, fault: &str) -> Result<(), String> {
    let (disk, mut random) = (Mounted::ext4(), fastrand::Rng::with_seed(seed));
    survivor::set_up(&disk.0);
    disk.outside("sync -f 'work space'");
    let mut live = Live::of(&disk.0, disk.0.command("run --json").env("WEAVER_TEST_FAULT", fault));
    crate::kills::let_run(&mut live, &mut random);
    survivor::recover(&disk.0, &[&disk.cut_power(live)])
}

#[test]
#[ignore = "needs root, to mount an ext4 image"]
fn fifty_power_cuts() {
    (0..50).for_each(|seed| {
        power_cut(seed, "").unwrap_or_else(|broken| panic!("seed {seed}: {broken}"))
    });
}

#[test]
#[cfg(debug_assertions)]
#[ignore = "needs root, to mount an ext4 image"]
fn without_the_syncs_a_power_cut_loses_finished_work() {
    assert!((0..50).any(|seed| {
        power_cut(seed, "nosync").is_err_and(|broken| broken.contains("executed again"))
    }));
}

#[test]
#[ignore = "needs root, to mount an ext4 image"]
fn a_chain_under_power_cuts() {
    let mut replays = 0;
    for seed in 0..25 {
        let (disk, mut random) = (Mounted::ext4(), fastrand::Rng::with_seed(seed));
        chain::set_up(&disk.0, 60);
        disk.outside("sync -f 'work space'");
        let mut live = disk.0.start("");
        crate::kills::let_chain_run(&mut live, 60, &mut random);
        let struck = disk.cut_power(live);
        replays += disk.0.files(".weaver/runs").iter().filter(|it| it.ends_with("/redo")).count();
        chain::recover(&disk.0, 60, &struck)
            .unwrap_or_else(|broken| panic!("seed {seed}: {broken}"));
    }
    assert!(replays >= 10, "only {replays} cuts left a redo log");
}

#[test]
#[ignore = "needs root, to mount an ext4 image"]
fn a_power_cut_after_runs_with_nothing_to_do_leaves_no_damage() {
    for runs in 1..6 {
        let disk = Mounted::ext4();
        disk.0
            .write("weaver.toml", "[tasks.a]\nrun = 'mark; echo a > a'\noutputs = 'a'")
            .run("")
            .ok();
        disk.outside("sync -f 'work space'");
        (1..runs).for_each(|_| _ = disk.0.run("").ok());
        let mut live = disk.0.start("");
        live.until(1, "run_finished");
        disk.cut_power(live);
        disk.0.weaver("status").ok();
        disk.0.weaver("fsck").ok();
        disk.0.run("").ok().executes(&[]).never_says("warning");
    }
}

/// The cache is on the same disk as the build folder.
#[test]
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[ignore = "needs root, to mount an ext4 image"]
fn a_ninja_build_under_power_cuts() {
    use crate::ninja::{Ninja, crashes};
    for seed in 0..25 {
        let mut disk = Mounted::ext4();
        let cache = disk.0.path("cache");
        disk.0 = crashes::set_up(std::mem::replace(&mut disk.0, Project::empty()))
            .with("WEAVER_CACHE_DIR", cache.display());
        disk.outside("sync -f 'work space'");
        let mut live = Live::of(&disk.0, &mut disk.0.ninja_command("-j 2"));
        crashes::let_run(&mut live, &mut fastrand::Rng::with_seed(seed));
        crashes::recover(&disk.0, &disk.cut_power(live))
            .unwrap_or_else(|broken| panic!("seed {seed}: {broken}"));
    }
}

#[test]
#[ignore = "needs root, to mount an ext4 image"]
fn a_batch_under_power_cuts() {
    for (persistent, jobs) in [(false, 1), (false, 4), (true, 1), (true, 4)] {
        let disk = Mounted::ext4();
        disk.0.write("weaver.toml", crate::batch_resume::graph(1000, persistent));
        disk.outside("sync -f 'work space'");
        crate::batch_resume::disturb(&disk.0, (1000, persistent, jobs), 50, |live| {
            disk.cut_power(live)
        });
    }
}

#[test]
#[ignore = "needs root, to mount a tmpfs"]
fn a_full_disk_is_a_system_failure_that_keeps_every_earlier_checkpoint() {
    let chain: String =
        (1..40).map(|n| format!("[tasks.t{n}]\nrun = 'mark'\ndeps = 't{}'\n", n - 1)).collect();
    for limit in (0..6)
        .flat_map(|step| [format!("size={}k", 120 + 4 * step), format!("nr_inodes={}", 40 + step)])
    {
        let disk = Mounted::tmpfs(&limit);
        let full = disk
            .0
            .write("weaver.toml", format!("[tasks.t0]\n{chain}"))
            .run("")
            .exits(4)
            .says("No space left on device");
        assert!(full.finished().len() > 3, "{limit}{full}");
        disk.outside("mount -o remount,size=8m,nr_inodes=4000 'work space'");
        disk.0.run("--mode resume-only").ok();
        assert!(full.finished().iter().skip(1).all(|task| disk.0.count(task) == 1), "{limit}");
    }
}

/// Runs a script in a mount namespace of its own, so that its mounts end with it.
fn with_mounts(project: &Project, script: &str) -> Ran {
    Ran::of(project.program("unshare").args(["--mount", "sh", "-ec", script]))
}

#[test]
#[ignore = "needs root, to mount"]
fn an_output_folder_that_is_a_mount_point_is_emptied_and_not_removed() {
    for mount in ["mount -t tmpfs tmpfs out; mkdir out/lost+found", "mount --bind ~/elsewhere out"]
    {
        let project = Project::new(
            "[tasks.t]\nrun = 'mkdir -p out; seq 900000 > out/$(cat in)'\ninputs = 'in'\noutputs = 'out'",
        );
        let script = format!(
            "mkdir out ~/elsewhere; {mount}
            for name in a b a; do echo $name > in; weaver run; ls -I lost+found out; done
            weaver clean; mountpoint -q out; ls -I lost+found out"
        );
        let ran = with_mounts(&project, &script).ok().says("1 restored").never_says("warning");
        assert_eq!(ran.stdout, "a\nb\na\n");
    }
}

#[test]
#[ignore = "needs root, to mount"]
fn weavers_folders_and_a_collect_files_may_be_bind_mounts_of_the_same_disk() {
    for folder in [".weaver", ".weaver/tmp", ".weaver/cache", "out"] {
        let project = survivor::project();
        let script = format!(
            "mkdir -p {folder} ~/elsewhere; mount --bind ~/elsewhere {folder}
            weaver run; rm out/large/link; echo mine | tee out/large/numbers >> out/items.jsonl; weaver run
            weaver gc --keep-runs 0 >&2; weaver fsck; wc -l < out/items.jsonl; tail -n1 out/large/link; ls -A out"
        );
        let ran = with_mounts(&project, &script).ok().prints("2\n9000\n").says("removed 1 run(s)");
        assert!(!ran.stdout.contains(".tmp"), "{ran}");
    }
}

/// As on macOS. A time namespace moves the boot time, as a restart does.
#[test]
#[ignore = "needs root, to mount, and strace"]
fn without_a_boot_id_a_restart_is_known_by_the_boot_time() {
    let project =
        Project::new("[tasks.t]\nrun = 'cp source out'\ninputs = 'source'\noutputs = 'out'");
    let script = r#"mount --bind /dev/null /proc/sys/kernel/random/boot_id
        reads() { "$@" strace -f -o calls -e trace=openat weaver run; grep -c '"source"' calls || true; }
        echo 1 > source; sleep 0.1; weaver run
        reads env; reads unshare --time --boottime 1000 --fork"#;
    assert_eq!(with_mounts(&project, script).ok().stdout, "0\n1\n");
}
