//! The decisions of a resume, as functions of values: which run comes before this one, whether it
//! may be resumed, and what each task does about its checkpoint. Nothing here touches a disk.

mod answers;
mod doubt;
mod eligibility;
#[cfg(test)]
pub mod fixtures;
mod planner;
mod previous;
mod scope;
mod verdict;

pub use answers::{Answers, HOW_TO_DECIDE};
pub use doubt::{Doubt, DoubtFacts, doubt};
pub use eligibility::{Refusal, ResumeLimits, eligibility};
pub use planner::{Decision, Loss, PlannerFacts, Why, decide, without_checkpoint};
pub use previous::previous_run;
pub use scope::Scope;
pub use verdict::Resume;
