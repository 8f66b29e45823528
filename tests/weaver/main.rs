//! Tests of the real binary, with real processes, signals and disks. One file a feature.

mod harness;

mod bad_graphs;
mod batch_former;
mod batch_globs;
mod batch_items;
mod batch_resume;
mod batch_workers;
mod batches;
mod cache;
mod checkpoints;
mod ci_reports;
mod completions;
#[cfg(debug_assertions)]
mod crash_sweep;
mod damage;
mod disks;
mod dry_runs;
mod edges;
mod environment;
#[cfg(all(target_os = "linux", feature = "remote"))]
mod first_release;
mod flaky;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod formats;
mod git_inputs;
mod in_doubt;
mod includes;
mod inspect;
mod item_deps;
mod kills;
mod layout;
mod limits;
mod lua;
mod manual;
mod model;
mod modifies;
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
mod ninja;
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
mod observed;
mod once;
mod outputs;
mod packs;
mod params;
mod pipeline_collect_files;
mod pipelines;
mod places;
mod privacy;
mod processes;
mod reading;
mod real_development;
mod real_projects;
mod real_readers;
#[cfg(all(feature = "remote", feature = "reapi"))]
mod remote;
mod resume;
mod scheduling;
mod services;
#[cfg(debug_assertions)]
mod syncs;
mod tasks;
#[cfg(target_os = "linux")]
mod terminal;
mod upkeep;
mod verdicts;
mod watch;
mod watch_services;
mod workspaces;
