//! A lineage in the Trace Event Format, which Perfetto opens: a process a run, a thread a slot.

use serde_json::json;

use super::RunSummary;

/// `stories` is oldest first.
pub fn render(stories: &[RunSummary]) -> String {
    let origin = stories.first().map_or(0, |story| story.run.start_time.as_microsecond());
    let mut events = Vec::new();
    for (pid, story) in (1..).zip(stories) {
        let name = format!("run {} ({})", story.run.run_id, story.state);
        events.push(json!({"ph": "M", "name": "process_name", "pid": pid, "tid": 0, "args": {"name": name}}));
        for (entry, lane) in story.entries.iter().zip(story.lanes()) {
            let mut event = match story.span_of(entry).zip(lane) {
                Some(((started, millis), lane)) => {
                    json!({"ph": "X", "ts": started.as_microsecond() - origin, "dur": millis.saturating_mul(1000).max(1), "tid": lane + 1})
                }
                None => {
                    json!({"ph": "i", "s": "t", "ts": entry.time.as_microsecond() - origin, "tid": 0})
                }
            };
            (event["pid"], event["name"], event["cat"]) =
                (pid.into(), (**entry.subject.name()).into(), entry.outcome_text().into());
            event["args"] = json!({"reason": entry.reason, "attempt": entry.attempt});
            events.push(event);
        }
    }
    let lines: Vec<String> = events.iter().map(ToString::to_string).collect();
    format!("{{\"displayTimeUnit\":\"ms\",\"traceEvents\":[\n{}\n]}}\n", lines.join(",\n"))
}
