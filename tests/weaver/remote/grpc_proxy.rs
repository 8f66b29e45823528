//! A proxy on loopback between weaver and a real server of the Remote Execution API, which does to each
//! call what a test says. With it, that server can also act as others do.

use std::error::Error;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::{HeaderMap, Request, Response};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::Notify;
use tonic::Code;

#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    None,
    /// The connection is closed, with all its calls, and the server does not get this one.
    Drop,
    /// Nothing happens until the client gives up.
    Stall,
    /// Nothing more moves on the connection, ever.
    Freeze,
    /// The client gets half of the response's first frame, and then its end.
    Truncate,
    /// Each frame of the response takes this long.
    Throttle(Duration),
    /// The server acts on the call, and the client gets an error in place of its first message.
    LoseReply,
    /// The client gets the response's first frame, and then silence.
    FallSilent,
    /// The proxy answers with this HTTP status, and the server gets nothing.
    Http(u16),
    /// The same with a gRPC status.
    Status(Code, &'static str),
    /// The same with one encoded message.
    Answer(Vec<u8>),
}

#[derive(Clone)]
pub struct Call {
    /// Such as `Execute`.
    pub method: String,
    /// With the five bytes before each message.
    body: Vec<u8>,
}

impl Call {
    pub fn message<T: prost::Message + Default>(&self) -> T {
        T::decode(&self.body[5..]).unwrap()
    }
}

type Choose = Arc<dyn Fn(&Call) -> Fault + Send + Sync>;
type Served = Result<(), Box<dyn Error + Send + Sync>>;

pub struct GrpcProxy {
    pub port: u16,
    calls: Arc<Mutex<Vec<(Call, Fault)>>>,
    _runtime: Runtime,
}

/// What a call can do to its connection.
#[derive(Default)]
struct Link {
    dropped: Notify,
    frozen: Notify,
}

impl GrpcProxy {
    pub fn start(server: u16, choose: impl FnMut(&Call) -> Fault + Send + 'static) -> Self {
        let runtime = Runtime::new().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (port, calls) =
            (listener.local_addr().unwrap().port(), Arc::<Mutex<Vec<_>>>::default());
        let (choose, log) = (Mutex::new(choose), calls.clone());
        let choose: Choose = Arc::new(move |call| {
            let fault = choose.lock().unwrap()(call);
            log.lock().unwrap().push((call.clone(), fault.clone()));
            fault
        });
        runtime.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(serve_connection(client, server, choose.clone()));
            }
        });
        Self { port, calls, _runtime: runtime }
    }

    /// The calls of a method so far.
    pub fn calls(&self, method: &str) -> Vec<Call> {
        let calls = self.calls.lock().unwrap();
        calls.iter().map(|(call, _)| call.clone()).filter(|call| call.method == method).collect()
    }

    pub fn faults(&self) -> Vec<Fault> {
        let calls = self.calls.lock().unwrap();
        calls.iter().map(|(_, fault)| fault.clone()).filter(|it| *it != Fault::None).collect()
    }
}

async fn serve_connection(client: TcpStream, server: u16, choose: Choose) -> Served {
    client.set_nodelay(true)?;
    let (mut connection, link) = (h2::server::handshake(client).await?, Arc::<Link>::default());
    loop {
        tokio::select! {
            () = link.dropped.notified() => return Ok(()),
            () = link.frozen.notified() => std::future::pending().await,
            accepted = connection.accept() => {
                let Some((request, respond)) = accepted.transpose()? else { return Ok(()) };
                tokio::spawn(serve_call(request, respond, server, choose.clone(), link.clone()));
            }
        }
    }
}

async fn next_frame(stream: &mut RecvStream) -> Result<Option<Bytes>, h2::Error> {
    let Some(frame) = stream.data().await.transpose()? else { return Ok(None) };
    stream.flow_control().release_capacity(frame.len())?;
    Ok(Some(frame))
}

async fn serve_call(
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
    server: u16,
    choose: Choose,
    link: Arc<Link>,
) -> Served {
    let (head, mut frames) = request.into_parts();
    let mut call =
        Call { method: head.uri.path().rsplit('/').next().unwrap().into(), body: vec![] };
    while let Some(frame) = next_frame(&mut frames).await? {
        call.body.extend(frame);
    }
    let grpc = || Response::builder().header("content-type", "application/grpc");
    match choose(&call) {
        Fault::Drop => link.dropped.notify_one(),
        Fault::Freeze => link.frozen.notify_one(),
        Fault::Stall => {}
        Fault::Http(status) => {
            respond.send_response(Response::builder().status(status).body(())?, true)?;
            return Ok(());
        }
        Fault::Status(code, message) => {
            let response =
                grpc().header("grpc-status", code as i32).header("grpc-message", message);
            respond.send_response(response.body(())?, true)?;
            return Ok(());
        }
        Fault::Answer(message) => {
            let mut to_client = respond.send_response(grpc().body(())?, false)?;
            let length = (message.len() as u32).to_be_bytes();
            to_client.send_data([&[0], &length[..], &message].concat().into(), false)?;
            let ok = HeaderMap::from_iter([("grpc-status".parse()?, 0.into())]);
            return Ok(to_client.send_trailers(ok)?);
        }
        fault => {
            return forward(Request::from_parts(head, call.body), respond, server, fault).await;
        }
    }
    std::future::poll_fn(|context| respond.poll_reset(context)).await?;
    Ok(())
}

async fn forward(
    request: Request<Vec<u8>>,
    mut respond: SendResponse<Bytes>,
    server: u16,
    fault: Fault,
) -> Served {
    let socket = TcpStream::connect(("127.0.0.1", server)).await?;
    socket.set_nodelay(true)?;
    let (client, connection) = h2::client::handshake(socket).await?;
    tokio::spawn(connection);
    let (head, body) = request.into_parts();
    let (response, mut to_server) =
        client.ready().await?.send_request(Request::from_parts(head, ()), false)?;
    to_server.send_data(body.into(), true)?;
    let (head, mut frames) = response.await?.into_parts();
    let (is_all, mut next) = (frames.is_end_stream(), next_frame(&mut frames).await?);
    if fault == Fault::LoseReply {
        respond.send_reset(Reason::INTERNAL_ERROR);
        return Ok(());
    }
    let mut to_client = respond.send_response(Response::from_parts(head, ()), is_all)?;
    while let Some(frame) = next {
        match fault {
            Fault::Truncate => {
                return Ok(to_client.send_data(frame.slice(..frame.len() / 2), true)?);
            }
            Fault::Throttle(delay) => tokio::time::sleep(delay).await,
            _ => {}
        }
        to_client.send_data(frame, false)?;
        if fault == Fault::FallSilent {
            std::future::poll_fn(|context| to_client.poll_reset(context)).await?;
        }
        next = next_frame(&mut frames).await?;
    }
    if let Some(trailers) = frames.trailers().await? {
        to_client.send_trailers(trailers)?;
    }
    Ok(())
}
