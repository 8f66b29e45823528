//! What each gRPC status of the Remote Execution API means: that of a call or a blob, and that of an
//! operation which has ended. This is the only place that decides it.

use std::error::Error;
use std::time::Duration;

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::google::{protobuf, rpc};
use prost::Message;
use tonic::{Code, Status};

/// Of a call that failed, or of one blob in a batch request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    /// The same call may succeed in a moment.
    Retry,
    /// There is no such blob, result or operation.
    Miss,
    /// Calls about other blobs or actions may succeed.
    RefusedObject,
    /// Every call of this kind will be refused.
    RefusedForGood,
}

/// Of an operation that has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// The command ran to its end, with whatever exit code.
    Exited,
    /// The command reached the task's `timeout`, or the server's own limit.
    TimedOut,
    /// The command did not start, because the server lacks one of its blobs.
    LacksBlobs,
    /// The server dropped the action through no fault of its own. It may have run, whole or in part.
    Lost,
    Failed,
}

pub fn class_of(code: Code) -> Class {
    match code {
        // A stream that is cut short shows as `Unknown` or `Internal`. `Ok` is the code of no failure.
        Code::Unavailable
        | Code::DeadlineExceeded
        | Code::Aborted
        | Code::ResourceExhausted
        | Code::Cancelled
        | Code::Unknown
        | Code::Internal
        | Code::Ok => Class::Retry,
        Code::NotFound => Class::Miss,
        Code::InvalidArgument
        | Code::FailedPrecondition
        | Code::OutOfRange
        | Code::AlreadyExists
        | Code::DataLoss => Class::RefusedObject,
        Code::PermissionDenied | Code::Unauthenticated | Code::Unimplemented => {
            Class::RefusedForGood
        }
    }
}

/// Whether the server has the blob that it was sent.
pub fn is_stored(code: Code) -> bool {
    matches!(code, Code::Ok | Code::AlreadyExists)
}

/// Whether the server says that it has no operation of that name. Some find an old name malformed.
pub fn is_unknown_operation(status: &Status) -> bool {
    matches!(status.code(), Code::NotFound | Code::InvalidArgument)
}

/// Whether the server lacks a call that the API makes optional.
pub fn is_unimplemented(status: &Status) -> bool {
    status.code() == Code::Unimplemented
}

/// Whether an `Execute` that was refused may succeed once its blobs have been uploaded again.
pub fn may_lack_blobs(status: &Status) -> bool {
    matches!(status.code(), Code::FailedPrecondition | Code::NotFound)
}

/// Whether an `Execute` that failed has certainly started no operation. `Unavailable` alone does not
/// show that: a proxy also answers so when its own connection broke after it had passed the call on. Nor
/// does `NotFound`, which a server may answer when it has lost an operation that it had just made.
pub fn started_nothing(status: &Status) -> bool {
    let mut causes = std::iter::successors(status.source(), |&cause| cause.source());
    let is_throttled = ["HTTP status code 429", "HTTP status code 503"]
        .iter()
        .any(|ending| status.message().ends_with(ending));
    matches!(status.code(), Code::InvalidArgument | Code::FailedPrecondition)
        || class_of(status.code()) == Class::RefusedForGood
        || is_throttled
        || (status.code() == Code::ResourceExhausted && status.source().is_none())
        || causes.any(|cause| cause.is::<tonic::ConnectError>())
}

/// Whether a message says that an action's timeout is above the server's maximum. The API gives that
/// no code of its own, and some servers say it only once the operation has ended.
pub fn refuses_timeout(message: &str) -> bool {
    let message = message.to_lowercase();
    message.contains("timeout")
        && ["maximum", "permitted range", "exceeds"].iter().any(|words| message.contains(words))
}

/// The pause that the server asks for in a `google.rpc.RetryInfo`; zero if there is none.
pub fn retry_delay(status: &Status) -> Duration {
    #[derive(Message)]
    struct RetryInfo {
        #[prost(message, optional, tag = "1")]
        retry_delay: Option<protobuf::Duration>,
    }
    let details = rpc::Status::decode(status.details()).unwrap_or_default().details;
    let info = details.iter().find(|detail| detail.type_url.ends_with("google.rpc.RetryInfo"));
    let delay = info.and_then(|info| RetryInfo::decode(&info.value[..]).ok()?.retry_delay);
    delay.and_then(|delay| seconds_and_nanos(delay.seconds, delay.nanos)).unwrap_or_default()
}

pub fn code_of(response: &api::ExecuteResponse) -> Code {
    response.status.as_ref().map_or(Code::Ok, |status| Code::from(status.code))
}

pub fn message_of(response: &api::ExecuteResponse) -> &str {
    response.status.as_ref().map_or("", |status| &status.message)
}

/// The status is checked before the exit code: some servers give a cancelled job the code 0.
///
/// Servers end an operation that nobody has waited for in about a minute: Buildbarn as cancelled, and
/// NativeLink as past its deadline. So those codes mean what they say only if weaver was there to see the
/// operation end (`was_watched`), or if the command did run for its whole `timeout`.
pub fn ending_of(
    response: &api::ExecuteResponse,
    was_watched: bool,
    timeout: Option<Duration>,
) -> Ending {
    let was_abandoned = !was_watched || message_of(response).contains("no more clients");
    let ran_for = response.result.as_ref().and_then(execution_time);
    let used_its_time = ran_for.zip(timeout).is_some_and(|(ran_for, timeout)| ran_for >= timeout);
    // `FailedPrecondition` is also for errors after the command has run, so the details decide.
    let mut details = response.status.iter().flat_map(|status| &status.details);
    let lacks_blobs = details.any(|it| memchr::memmem::find(&it.value, b"MISSING").is_some());
    match code_of(response) {
        Code::Ok if response.result.is_some() => Ending::Exited,
        Code::FailedPrecondition if lacks_blobs => Ending::LacksBlobs,
        Code::Unavailable | Code::Aborted => Ending::Lost,
        Code::Cancelled | Code::DeadlineExceeded if was_abandoned && !used_its_time => Ending::Lost,
        Code::DeadlineExceeded => Ending::TimedOut,
        _ => Ending::Failed,
    }
}

pub fn execution_time(result: &api::ActionResult) -> Option<Duration> {
    let metadata = result.execution_metadata.as_ref()?;
    let start = metadata.execution_start_timestamp.as_ref()?;
    let end = metadata.execution_completed_timestamp.as_ref()?;
    seconds_and_nanos(end.seconds, end.nanos)?
        .checked_sub(seconds_and_nanos(start.seconds, start.nanos)?)
}

fn seconds_and_nanos(seconds: i64, nanos: i32) -> Option<Duration> {
    Duration::from_secs(seconds.try_into().ok()?)
        .checked_add(Duration::from_nanos(nanos.try_into().ok()?))
}
