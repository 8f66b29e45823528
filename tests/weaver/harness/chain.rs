//! A chain of quick tasks, whose commits go through the redo log, with a folder of small files at its start,
//! which is packed. What must hold of it after a fault is as for the survivor.

use super::{Project, Ran};

/// Each result is nearly as large as the log takes, so that a long chain fills it several times.
pub fn set_up(project: &Project, length: usize) {
    let mut graph = String::from(
        "[tasks.t0]\nrun = 'mark; mkdir many; cd many; seq 70 | split -l 1; seq 3000 > ../0'\noutputs = ['many', '0']\n",
    );
    for n in 1..length {
        graph += &format!(
            "[tasks.t{n}]\nrun = 'mark; (echo {n}; cat {0}) > {n}'\ninputs = '{0}'\noutputs = '{n}'\ncache = {1}\n",
            n - 1,
            n % 2 == 0
        );
    }
    project.write("weaver.toml", graph);
}

pub fn project(length: usize) -> Project {
    let project = Project::empty();
    set_up(&project, length);
    project
}

/// An error says which promise was broken.
pub fn recover(project: &Project, length: usize, struck: &Ran) -> Result<(), String> {
    let finished = struck.finished();
    let status = project.weaver("status --json");
    // After a run that had completed, a new one rightly executes what is not cached.
    let was_complete = status.code == Some(0) && status.json()["status"] == "completed";
    let before = project.marks().len();
    let next = project.run("");
    let marks = project.marks();
    if let Some(again) =
        marks[before..].iter().find(|name| finished.contains(name) && !was_complete)
    {
        return Err(format!("`{again}` was reported as finished, and executed again{next}"));
    }
    let fsck = project.weaver("fsck");
    // Any crash may tear the ledger's last line.
    let is_whole =
        fsck.code == Some(0) || fsck.stdout.lines().all(|it| it.contains("1 line(s) are torn"));
    if next.code != Some(0) || next.stderr.contains(" is lost") || !is_whole {
        return Err(format!("it needs repair{next}{fsck}"));
    }
    let lines: String = (1..length).rev().chain(1..=3000).map(|n| format!("{n}\n")).collect();
    let small: String = project.files("many").iter().map(|file| project.read(file)).collect();
    let is_right = project.read(&(length - 1).to_string()) == lines
        && small == String::from_iter((1..=70).map(|n| format!("{n}\n")));
    if is_right { Ok(()) } else { Err(format!("the outputs are not those of a clean run{next}")) }
}
