//! `weaver audit`: compares what each command used with what its task declares. `compare.rs` does that
//! for one command, `findings.rs` gathers the outcomes, and `lines.rs` writes what to paste.

mod compare;
pub(super) mod findings;
mod lines;

pub(super) use compare::{audit_failure, audit_success};
pub use findings::{Audit, Finding, FindingKind, TaskAudit};
