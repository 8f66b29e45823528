//! A lineage in the Trace Event Format, which Perfetto opens: each run is a process, and each
//! slot a thread. A task that ran no command is an instant event on thread 0.

use serde_json::json;

use super::summary::RunSummary;

/// `summaries` is oldest first.
pub fn render(summaries: &[RunSummary]) -> String {
    let origin = summaries.first().map_or(0, |summary| summary.run.start_time.as_microsecond());
    let mut events = Vec::new();
    for (pid, summary) in (1..).zip(summaries) {
        let name = format!("run {} ({})", summary.run.run_id, summary.status);
        events.push(json!({
            "ph": "M",
            "name": "process_name",
            "pid": pid,
            "tid": 0,
            "args": {"name": name},
        }));
        for (activity, lane) in summary.activities.iter().zip(summary.lanes()) {
            let mut event = match summary.interval(activity).zip(lane) {
                Some((interval, lane)) => json!({
                    "ph": "X",
                    "ts": interval.start.as_microsecond() - origin,
                    "dur": interval.millis.saturating_mul(1000).max(1),
                    "tid": lane + 1,
                }),
                None => json!({
                    "ph": "i",
                    "s": "t",
                    "ts": activity.time.as_microsecond() - origin,
                    "tid": 0,
                }),
            };
            event["pid"] = pid.into();
            event["name"] = (**activity.subject.name()).into();
            event["cat"] = activity.outcome_text().into();
            event["args"] = json!({"reason": activity.reason, "attempt": activity.attempt});
            events.push(event);
        }
    }
    let lines: Vec<String> = events.iter().map(ToString::to_string).collect();
    format!("{{\"displayTimeUnit\":\"ms\",\"traceEvents\":[\n{}\n]}}\n", lines.join(",\n"))
}
