//! Items that an earlier run had and the batch's list may no longer have. Their outputs are known
//! from that run's records, so that they can be cleared.

use crate::graph::{Glob, Graph, OutputRules, Task};
use crate::load::resolver::{GlobCache, Resolver};

/// Only its name and its outputs are known. It has neither a command nor values, so its kind is
/// `Group`, not `Item`. An output that is no longer valid is left out.
pub fn former_item(graph: &Graph, batch: &Task, name: &str, outputs: &[String]) -> Task {
    let mut globs = GlobCache::new();
    let mut resolver = Resolver::for_graph(graph, &mut globs);
    let own_excludes = outputs.iter().filter_map(|text| text.strip_prefix('!'));
    let excludes = own_excludes.chain(batch.output_excludes().iter().map(Glob::text));
    let excludes = excludes.filter_map(|text| resolver.glob(text).ok()).collect();
    let outputs = outputs.iter().filter(|text| !text.starts_with('!'));
    Task {
        id: batch.id,
        name: name.into(),
        command: None,
        deps: Box::default(),
        item_deps: Box::default(),
        inputs: Box::default(),
        excludes: None,
        outputs: outputs.filter_map(|text| resolver.output(text).ok()).collect(),
        output_rules: OutputRules::new(Vec::new(), excludes),
        options: batch.options.clone(),
        cacheable: batch.cacheable,
        batch: None,
        item: None,
        edge: None,
    }
}
