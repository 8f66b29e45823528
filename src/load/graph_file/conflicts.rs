//! Refuses the fields that make no sense on a service or an interactive task.

use super::schema::TaskSchema;
use super::site::{Site, SiteError};

/// What a task's entry has apart from its [`TaskSchema`].
pub struct CommonFields {
    pub has_run: bool,
    pub has_outputs: bool,
}

pub fn check_fields(task: &TaskSchema, common: CommonFields, site: &Site) -> Result<(), SiteError> {
    let (is_service, is_interactive) = (task.service == Some(true), task.interactive == Some(true));
    if task.ready.is_some() && !is_service {
        let hint = "add `service = true`, or remove it";
        return Err(site.field("ready").error("`ready` is only for a service", hint));
    }
    let (what, own_field, refused) = match (is_service, is_interactive) {
        (true, _) => ("a service", "service", refused_on_service(task, &common)),
        (_, true) => ("an interactive task", "interactive", refused_on_interactive(task)),
        _ => return Ok(()),
    };
    if !common.has_run {
        return Err(site
            .field(own_field)
            .error(format!("{what} needs `run`"), "add a `run` command"));
    }
    match refused {
        Some((field, hint)) => {
            Err(site.field(field).error(format!("{what} cannot have `{field}`"), hint))
        }
        None => Ok(()),
    }
}

/// A field, and what to do about it.
type Refused = Option<(&'static str, &'static str)>;

fn first_set<const N: usize>(fields: [(&'static str, bool, &'static str); N]) -> Refused {
    fields.into_iter().find_map(|(field, is_set, hint)| is_set.then_some((field, hint)))
}

fn refused_on_service(task: &TaskSchema, common: &CommonFields) -> Refused {
    const NO_FILES: &str = "it has no result; let a task in its `deps` make or edit those files";
    const REPEATED: &str = "it is started whenever it is needed; move what must not be repeated into a task of its own";
    first_set([
        ("outputs", common.has_outputs, NO_FILES),
        ("optional_outputs", task.optional_outputs.is_some(), NO_FILES),
        ("modifies", task.modifies.is_some(), NO_FILES),
        ("cache", task.cache == Some(true), "it has no result; remove `cache`"),
        ("once", task.once == Some(true), REPEATED),
        ("idempotent", task.idempotent == Some(false), REPEATED),
        (
            "retries",
            task.retries.is_some_and(|it| it > 0),
            "remove it; `ready` is asked again until `timeout`",
        ),
        ("foreach", task.foreach.is_some(), "declare a task for each service"),
        (
            "interactive",
            task.interactive == Some(true),
            "it would keep the terminal for ever; `tty = true` gives it colours",
        ),
    ])
    .or_else(|| observing(task))
}

fn refused_on_interactive(task: &TaskSchema) -> Refused {
    const STREAMS: &str =
        "its standard streams are the terminal; let it write a file under `outputs`";
    first_set([
        ("collect", task.collect.is_some(), STREAMS),
        ("persistent", task.persistent == Some(true), STREAMS),
    ])
    .or_else(|| observing(task))
}

fn observing(task: &TaskSchema) -> Refused {
    const HINT: &str = "remove it, and declare what the task reads under `inputs`";
    first_set([
        ("observe", task.observe.as_ref().is_some_and(|observe| observe.is_on), HINT),
        ("depfile", task.depfile.is_some(), HINT),
    ])
}
