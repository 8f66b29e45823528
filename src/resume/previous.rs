//! Which run a new one would resume.

use crate::runs::{Run, Status};

/// The newest run with `new`'s graph hash and targets, unless a later run of the same graph file
/// and targets completed. With none, the newest run of that file and targets. `earlier` is newest
/// first, and is read no further than needed. A run with a run key sees only that key's runs.
pub fn previous_run<E>(
    new: &Run,
    earlier: impl Iterator<Item = Result<Run, E>>,
) -> Result<Option<Run>, E> {
    let mut of_same_file = None;
    for run in earlier {
        let run = run?;
        let is_foreign = new.run_key.is_some() && run.run_key != new.run_key;
        if !run.has_loaded_graph() || !run.has_same_targets_and_shard(new) || is_foreign {
            continue;
        }
        if run.graph_hash == new.graph_hash {
            return Ok(Some(run));
        }
        if run.graph == new.graph {
            let supersedes = run.status == Status::Completed;
            of_same_file.get_or_insert(run);
            if supersedes {
                break;
            }
        }
    }
    Ok(of_same_file)
}
