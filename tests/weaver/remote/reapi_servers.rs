//! What the Remote Execution API lets a server do, and buildbox-casd does not. A proxy before it does
//! that, with the codes and the words of NativeLink and Buildbarn.

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::google::longrunning::{Operation, operation};
use bazel_remote_apis::google::{protobuf, rpc};
use prost::Message;
use tonic::Code;

use super::executors::{Cluster, Engine};
use super::grpc_proxy::{Call, Fault, GrpcProxy};
use crate::harness::*;

const SAFE: &str = "[tasks.t]\nrun = 'mark; gate t; echo made > out'\noutputs = 'out'\n";
const UNSAFE: &str =
    "[tasks.t]\nrun = 'mark; gate t; echo made > out'\noutputs = 'out'\nidempotent = false\n";

fn behind(
    graph: &str,
    choose: impl FnMut(&Call) -> Fault + Send + 'static,
) -> (Cluster, GrpcProxy) {
    let mut cluster = Cluster::reapi(Project::empty());
    let Engine::Reapi(casd) = &cluster.engine else { unreachable!() };
    let proxy = GrpcProxy::start(casd.port, choose);
    cluster.flag = format!("--executor grpc://127.0.0.1:{}/main", proxy.port);
    cluster.graph(graph);
    (cluster, proxy)
}

/// The first calls of `method` get these faults.
fn first(method: &'static str, faults: &[Fault]) -> impl FnMut(&Call) -> Fault + use<> {
    let mut faults = Vec::from(faults).into_iter();
    move |call| (call.method == method).then(|| faults.next()).flatten().unwrap_or(Fault::None)
}

fn status(code: Code, message: &str) -> Option<rpc::Status> {
    Some(rpc::Status { code: code as i32, message: message.into(), details: Vec::new() })
}

/// An operation that has ended with this status.
fn ended(code: Code, message: &str) -> Fault {
    let response = api::ExecuteResponse { status: status(code, message), ..Default::default() };
    let any = protobuf::Any { type_url: String::new(), value: response.encode_to_vec() };
    let result = Some(operation::Result::Response(any));
    Fault::Answer(
        Operation { name: "ended".into(), done: true, result, metadata: None }.encode_to_vec(),
    )
}

#[test]
#[ignore = "needs root and buildbox-casd"]
fn a_job_that_cannot_be_cancelled_is_forgotten_with_a_warning() {
    let graph = "[tasks.t]\nrun = 'gate $(cat in); cp in out'\ninputs = 'in'\noutputs = 'out'";
    let (cluster, _proxy) = behind(graph, |call| match &*call.method {
        "CancelOperation" => Fault::Status(Code::Unimplemented, ""),
        _ => Fault::None,
    });
    let project = cluster.project.write("in", "interrupted").open("edited");
    let mut live = cluster.start("");
    live.until(1, "task_submitted");
    live.interrupt().exits(130).says("cannot cancel jobs").never_says("may still be running");
    project.write("in", "killed");
    cluster.kill_at(1, &["killed"]);
    project.write("in", "edited");
    cluster.run("").ok().says("warning: the job of `t` was not cancelled");
    assert_eq!(project.read("out"), "edited");
    cluster.run("").ok().executes(&[]).never_says("warning");
}

#[test]
#[ignore = "needs root and buildbox-casd"]
fn an_operation_that_was_dropped_for_want_of_a_client_is_lost_and_has_not_timed_out() {
    let nativelink = "Operation timed out 60 seconds of having no more clients listening";
    for (graph, answer) in [
        (SAFE, ended(Code::DeadlineExceeded, nativelink)),
        (SAFE, ended(Code::Cancelled, "Task no longer has any waiting clients")),
        (UNSAFE, ended(Code::DeadlineExceeded, "")),
    ] {
        let (cluster, _proxy) =
            behind(&format!("{graph}timeout = '1h'"), first("WaitExecution", &[answer]));
        cluster.kill_at(1, &["t"]);
        cluster.project.open("t");
        let ran = cluster.run("").says("the server dropped its operation").never_says("after 1h");
        if graph == SAFE {
            ran.ok()
        } else {
            ran.exits(5).says("in doubt")
        };
    }
}

#[test]
#[ignore = "needs root and buildbox-casd"]
fn an_action_that_the_server_could_not_run_is_sent_again_only_if_that_is_safe() {
    let faults = [ended(Code::Unavailable, "Worker disappeared while task was executing")];
    let (cluster, proxy) = behind(SAFE, first("Execute", &faults));
    cluster.project.open("t");
    let ran = cluster.run("").ok().says("`t` is sent again");
    assert_eq!((ran.events("task_retrying").len(), proxy.calls("Execute").len()), (0, 2));

    let (cluster, proxy) = behind(UNSAFE, first("Execute", &faults));
    cluster.run("").exits(1).says("Worker disappeared");
    cluster.run("").exits(5).says("`t` is in doubt");
    assert_eq!(proxy.calls("Execute").len(), 1);
}

#[test]
#[ignore = "needs root and buildbox-casd"]
fn an_execute_that_must_not_repeat_is_repeated_only_if_it_started_nothing() {
    let refusals = [Fault::Http(429), Fault::Http(503), Fault::Status(Code::ResourceExhausted, "")];
    let (cluster, proxy) =
        behind(UNSAFE, first("Execute", &[&refusals[..], &[Fault::LoseReply]].concat()));
    cluster.project.open("t");
    cluster.run("").ok();
    assert_eq!((cluster.project.count("t"), proxy.calls("Execute").len()), (1, 4));

    let unsure = |code| {
        let (cluster, proxy) = behind(UNSAFE, first("Execute", &[Fault::Status(code, "")]));
        cluster.run("").exits(4).says("is not idempotent and so is not sent again");
        assert_eq!(proxy.calls("Execute").len(), 1);
    };
    std::thread::scope(|scope| {
        for code in [Code::Unavailable, Code::NotFound, Code::DataLoss] {
            scope.spawn(move || unsure(code));
        }
    });
}

#[test]
#[ignore = "needs root and buildbox-casd"]
fn an_execute_that_started_nothing_leaves_no_doubt() {
    let faults = [vec![Fault::Http(404)], vec![Fault::Http(429); 100]].concat();
    let (cluster, proxy) = behind(UNSAFE, first("Execute", &faults));
    cluster.run("").exits(4).says("Unimplemented");
    let live = cluster.start("");
    eventually("a retry", || proxy.calls("Execute").len() > 2);
    live.interrupt().exits(130).never_says("may still be running");
    cluster.project.write("weaver.toml", UNSAFE).open("t").run("").ok().executes(&["t"]);
}

#[test]
#[ignore = "needs root and buildbox-casd"]
fn every_request_names_sha256() {
    let (cluster, proxy) = behind(UNSAFE, first("Execute", &[Fault::LoseReply]));
    cluster.project.open("t");
    cluster.run("").ok();
    let call = |method| proxy.calls(method).remove(0);
    let functions = [
        call("FindMissingBlobs").message::<api::FindMissingBlobsRequest>().digest_function,
        call("BatchUpdateBlobs").message::<api::BatchUpdateBlobsRequest>().digest_function,
        call("Execute").message::<api::ExecuteRequest>().digest_function,
        call("GetActionResult").message::<api::GetActionResultRequest>().digest_function,
        call("BatchReadBlobs").message::<api::BatchReadBlobsRequest>().digest_function,
    ];
    assert_eq!(functions, [api::digest_function::Value::Sha256 as i32; 5]);
}

#[test]
#[ignore = "needs root and buildbox-casd"]
fn a_timeout_that_the_server_refuses_is_named() {
    let buildbarn = "Execution timeout of 6h0m0s is outside permitted range [0s, 2h0m0s]";
    let nativelink = "Action timeout of 21600 seconds is greater than the maximum allowed timeout of 1200 seconds";
    let faults =
        [Fault::Status(Code::InvalidArgument, buildbarn), ended(Code::InvalidArgument, nativelink)];
    let (cluster, _proxy) = behind(&format!("{SAFE}timeout = '6h'"), first("Execute", &faults));
    for words in [buildbarn, nativelink] {
        cluster.run("").exits(1).says("the server refuses its `timeout` of 6h").says(words);
    }
}

#[test]
#[ignore = "needs root and buildbox-casd"]
fn a_blob_that_is_turned_away_for_now_is_sent_again_and_one_that_is_refused_fails_its_task() {
    let answer = |code| {
        let blob =
            api::batch_update_blobs_response::Response { digest: None, status: status(code, "no") };
        Fault::Answer(api::BatchUpdateBlobsResponse { responses: vec![blob] }.encode_to_vec())
    };
    let faults = [answer(Code::OutOfRange), answer(Code::ResourceExhausted)];
    let (cluster, _proxy) = behind(UNSAFE, first("BatchUpdateBlobs", &faults));
    cluster.project.open("t");
    cluster.run("").exits(1).says("the server refused the action: no");
    cluster.run("").ok();
}

#[test]
#[ignore = "needs root and buildbox-casd"]
fn a_connection_that_dies_unnoticed_is_replaced_and_a_stream_that_does_is_not_waited_for() {
    let mut freeze = first("FindMissingBlobs", &[Fault::Freeze]);
    let (cluster, proxy) = behind(UNSAFE, move |call| match &*call.method {
        "Execute" => Fault::FallSilent,
        _ => freeze(call),
    });
    let mut live = cluster.start("");
    live.until(1, "task_submitted");
    cluster.project.open("t");
    live.wait().ok();
    assert_eq!((cluster.project.read("out"), proxy.faults().len()), ("made\n".into(), 2));
}

#[test]
#[ignore = "needs root and buildbox-casd"]
fn what_all_items_read_is_asked_about_once_and_again_when_the_server_may_have_lost_it() {
    let graph = r#"
        [tasks.parts]
        foreach = { n = { range = [0, 100] } }
        run = "echo part {{n}} > parts/{{n}}"
        outputs = "parts/{{n}}"
        local = true
        [tasks.sums]
        foreach = { n = { range = [0, 12] } }
        deps = "parts"
        inputs = ["common", "own/{{n}}"]
        run = "cat parts/* common/* own/* | wc -l > sums/{{n}}"
        outputs = "sums/{{n}}""#;
    let lost = [Fault::None, Fault::None, ended(Code::Unavailable, "restarted")];
    let (cluster, proxy) = behind(graph, first("Execute", &lost));
    let project = &cluster.project;
    project.sh(
        "mkdir common own; for n in $(seq 0 49); do echo common $n > common/$n; echo own $n > own/$n; done",
    );
    project.run(&format!("{} -j1", cluster.flag)).ok();
    assert_eq!(project.sh("cat sums/* | uniq -c | xargs"), "12 151\n");
    let sizes = proxy.calls("FindMissingBlobs").into_iter();
    let sizes = sizes.map(|call| call.message::<api::FindMissingBlobsRequest>().blob_digests.len());
    let large = Vec::from_iter(sizes.filter(|&digests| digests > 20));
    assert!(large.len() == 2 && large[0] > 150, "{large:?}");
}
