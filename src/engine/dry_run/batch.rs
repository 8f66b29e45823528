//! A batch in a dry run: what is known of its items so far, and the step that sums them up.

use hashbrown::HashMap;

use super::pending::Pending;
use super::plan::{Forecast, Question, Step};
use super::visit::Visited;
use crate::engine::batch::{OpenBatch, batch_output_hash, count_items_to_clear};
use crate::engine::upstream::PassedOn;
use crate::graph::Task;
use crate::runs::{Failure, file_failure};

pub struct BatchForecast<'c> {
    pub batch: OpenBatch<'c>,
    /// What is upstream of all its items.
    pub pending: Pending<'c>,
    /// How many former items have left outputs to clear.
    pub departed: usize,
    /// By position; `None` for one that nothing has needed so far.
    pub items: Vec<Option<Visited<'c>>>,
    /// By group of its links: what those items leave pending.
    pub groups: HashMap<u32, Pending<'c>>,
    /// A batch that may need more of its items, and whose own are not known.
    pub unlisted_reader: Option<&'c Task>,
}

impl<'c> BatchForecast<'c> {
    pub fn new(batch: OpenBatch<'c>, pending: Pending<'c>) -> Result<Self, Failure> {
        let items = &batch.expansion.items;
        let departed =
            count_items_to_clear(batch.context, batch.task, items).map_err(file_failure)?;
        let items = vec![None; items.len()];
        Ok(Self { batch, pending, departed, items, groups: HashMap::new(), unlisted_reader: None })
    }

    /// The batch's own step, once no further item can be needed, and what its items leave pending.
    /// That has the batch as `restoring` if a reader of its files would not see them as they are now.
    pub fn sum_up(&self, doubts: &[Question]) -> Result<(Step<'c>, Pending<'c>), Failure> {
        let Self { batch, departed, .. } = self;
        let OpenBatch { context, task, .. } = *batch;
        let visited = || self.items.iter().flatten();
        let output_hash =
            batch_output_hash(&Vec::from_iter(visited().filter_map(|it| it.output_hash)));
        context.pass_on(task, PassedOn { output_hash, handoff: None, observations: None });

        let mut forecast = visited().map(|it| it.forecast).max().unwrap_or(Forecast::UpToDate);
        let count = visited().filter(|it| it.forecast == forecast).count();
        let mut reason = format!("{count} of {} items", visited().count());
        let clearing = format!("{departed} former item(s) have left outputs to clear");
        let key_of = |item: &Task| self.items[item.item_ref()?.position as usize]?.key;
        let is_unneeded = |position: usize| self.items[position].is_none();
        let will_write = *departed > 0
            || !batch.is_written(&batch.final_lines(batch.items().map(key_of), is_unneeded)?);
        if will_write && forecast == Forecast::UpToDate {
            forecast = Forecast::Restore;
            reason =
                if *departed > 0 { clearing } else { "its collect file is out of date".into() };
        } else if *departed > 0 {
            reason = format!("{reason}; {clearing}");
        }
        let mut in_doubt = doubts.iter().filter(|it| it.task.is_some_and(|it| it.id == task.id));
        if let Some(Question { name, doubt, .. }) = in_doubt.next() {
            let more = in_doubt.count();
            let others = if more > 0 { format!(", as are {more} more") } else { String::new() };
            reason = format!("{reason}; `{name}` is in doubt{others}: {doubt}");
        }
        if let Some(reader) = self.unlisted_reader.filter(|_| forecast < Forecast::Unknown) {
            forecast = Forecast::Unknown;
            reason = format!("depends on which items {} has", reader.name);
        }
        let mut all = visited().map(|it| it.pending).fold(Pending::default(), Pending::or);
        if will_write || forecast == Forecast::Restore {
            all.restoring = Some(task);
        }
        Ok((Step { task, forecast, reason, key: None }, all))
    }
}
