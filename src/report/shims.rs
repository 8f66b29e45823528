//! Old shapes, kept until their callers have been switched.

use super::status::{Drift, Overview, ResumeInfo};
use super::summary::RunSummary;
use crate::resume::Doubt;
use crate::runs::History;

impl Overview {
    /// Replaced by [`Overview::new`].
    pub fn of(
        history: &History,
        summary: RunSummary,
        drift: Option<Vec<String>>,
        graph_changed: bool,
        in_doubt: Vec<(String, Doubt)>,
        command: &str,
    ) -> Self {
        let drift = drift.map(|sources| Drift { graph_changed, sources });
        Self::new(history, summary, ResumeInfo { drift, in_doubt, command })
    }
}
