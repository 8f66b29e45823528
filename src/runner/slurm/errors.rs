//! What each failure of Slurm's tools means. They exit with 1 for all of them, so their words decide.
//! This is the only place that reads those.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    /// The controller did not answer. It may have acted on the request all the same.
    Unreachable,
    /// The site takes no more jobs now, or not so many at once.
    QueueFull(Limit),
    /// The job array is larger than `MaxArraySize`.
    ArrayTooLarge,
    /// The same request will always be refused.
    Refused,
}

/// Whose jobs count towards a limit. Sites also set a user's or an account's to 0, to allow no job ever.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Limit {
    User,
    Group,
    Cluster,
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct ToolError {
    pub class: Class,
    pub message: String,
}

/// `sbatch` prints these when the queue is full or closed, and then retries by itself for two minutes.
const SBATCH_RETRIES: [&str; 2] = ["sleeping and retrying", "temporarily disabled, retrying"];

/// The line that follows these, "Job violates accounting/QOS policy", is also for limits on size and time.
const USER_FULL: [&str; 2] = ["AssocMaxSubmitJobLimit", "QOSMaxSubmitJobPerUserLimit"];
const GROUP_FULL: [&str; 2] = ["GrpSubmitJobsLimit", "MaxSubmitJobsPerAccount"];

const CLUSTER_FULL: [&str; 5] = [
    // MaxJobCount.
    "Resource temporarily unavailable",
    "Unable to create job record",
    "Requested nodes are busy",
    "System submissions disabled",
    // The controller's limit on one user's requests.
    "RPC rate limit",
];

const UNREACHABLE: [&str; 13] = [
    "Unable to contact slurm controller",
    "Socket timed out",
    "Zero Bytes were transmitted",
    "standby mode",
    "Communication connection failure",
    "Communication shutdown failure",
    "Message send failure",
    "Message receive failure",
    "Unexpected message received",
    "Connection refused",
    "Connection reset",
    "Connection timed out",
    "Transport endpoint is not connected",
];

impl ToolError {
    /// For a tool that has printed this to its standard error.
    pub fn from_stderr(stderr: &str) -> Self {
        let says = |phrases: &[&str]| phrases.iter().any(|phrase| stderr.contains(phrase));
        let class = if says(&UNREACHABLE) {
            Class::Unreachable
        } else if says(&USER_FULL) {
            Class::QueueFull(Limit::User)
        } else if says(&GROUP_FULL) {
            Class::QueueFull(Limit::Group)
        } else if says(&CLUSTER_FULL) || is_retrying(stderr) {
            Class::QueueFull(Limit::Cluster)
        } else if says(&["Invalid job array specification"]) {
            Class::ArrayTooLarge
        } else {
            Class::Refused
        };
        Self { class, message: stderr.trim().lines().collect::<Vec<_>>().join("; ") }
    }

    pub fn refused(message: impl ToString) -> Self {
        Self { class: Class::Refused, message: message.to_string() }
    }
}

/// Whether `sbatch` has been refused, and now waits to try again. It is ended then, because an array that
/// is larger than the site's limit would never get in.
pub fn is_retrying(stderr: &str) -> bool {
    SBATCH_RETRIES.iter().any(|phrase| stderr.contains(phrase))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_words_give_the_class() {
        let policy = "Batch job submission failed: Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)";
        for (stderr, class) in [
            (format!("QOSMaxSubmitJobPerUserLimit\n{policy}"), Class::QueueFull(Limit::User)),
            (format!("MaxSubmitJobsPerAccount\n{policy}"), Class::QueueFull(Limit::Group)),
            (format!("QOSMaxWallDurationPerJobLimit\n{policy}"), Class::Refused),
            (
                "Slurm job queue full, sleeping and retrying".into(),
                Class::QueueFull(Limit::Cluster),
            ),
            ("Socket timed out on send/recv operation".into(), Class::Unreachable),
            ("Slurm backup controller in standby mode".into(), Class::Unreachable),
            ("Invalid job array specification".into(), Class::ArrayTooLarge),
            ("Invalid account or account/partition combination specified".into(), Class::Refused),
        ] {
            assert_eq!(ToolError::from_stderr(&stderr).class, class, "{stderr}");
        }
    }
}
