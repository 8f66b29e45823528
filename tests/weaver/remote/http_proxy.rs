//! A proxy on loopback between weaver and a real store, which does to each request what a test says.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    None,
    /// The connection is closed, and the store gets nothing.
    Drop,
    /// Nothing happens until the client hangs up.
    Stall,
    /// The store gets half of the request's body.
    TruncateRequest,
    /// The client gets half of the response.
    TruncateResponse,
    /// Both bodies move at so many bytes a second.
    Throttle(usize),
    /// The store acts on the request, and the connection is closed.
    LoseReply,
    /// The proxy answers with this status and body, and the store gets nothing.
    Answer(u16, &'static str),
    /// The store gets the request after this long.
    Delay(Duration),
    /// The store gets the request without this header.
    Strip(&'static str),
}

/// A request's line and headers, in lower case.
pub type Head = str;

pub struct HttpProxy {
    pub port: u16,
    requests: Arc<Mutex<Vec<(String, Fault)>>>,
}

impl HttpProxy {
    /// It serves until the tests end.
    pub fn start(store: u16, choose: impl FnMut(&Head) -> Fault + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let own = Self { port: listener.local_addr().unwrap().port(), requests: Arc::default() };
        let (choose, requests) = (Arc::new(Mutex::new(choose)), own.requests.clone());
        let choose = move |head: &Head| {
            let fault = choose.lock().unwrap()(head);
            requests.lock().unwrap().push((head.to_owned(), fault));
            fault
        };
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let choose = choose.clone();
                std::thread::spawn(move || serve(client, store, choose));
            }
        });
        own
    }

    /// Applies `fault` to the first request that is `wanted`, and to no other.
    pub fn once(store: u16, fault: Fault, wanted: fn(&Head) -> bool) -> Self {
        let mut fault = Some(fault);
        Self::start(store, move |head| fault.take_if(|_| wanted(head)).unwrap_or(Fault::None))
    }

    /// Each request's head so far, with what was done to it.
    pub fn requests(&self) -> Vec<(String, Fault)> {
        self.requests.lock().unwrap().clone()
    }

    pub fn faults(&self) -> Vec<Fault> {
        self.requests()
            .into_iter()
            .map(|(_, fault)| fault)
            .filter(|it| *it != Fault::None)
            .collect()
    }
}

/// Serves one request, and closes the connection.
fn serve(client: TcpStream, store: u16, choose: impl Fn(&Head) -> Fault) -> io::Result<()> {
    let (mut from_client, mut to_client) = (BufReader::new(&client), &client);
    let mut lines: Vec<String> = from_client
        .by_ref()
        .lines()
        .map_while(Result::ok)
        .take_while(|it| !it.is_empty())
        .collect();
    if lines.is_empty() {
        return Ok(());
    }
    let head = lines.join("\n").to_lowercase();
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
    let (length, fault) = (length.map_or(0, |it| it.parse().unwrap()), choose(&head));
    let mut body = Vec::new();
    match fault {
        Fault::Drop => return Ok(()),
        Fault::Stall => return io::copy(&mut from_client, &mut io::sink()).map(drop),
        _ => copy(from_client.take(length), &mut body, fault)?,
    }
    match fault {
        Fault::Answer(status, text) => {
            let headers = format!("Connection: close\r\nContent-Length: {}", text.len());
            return write!(to_client, "HTTP/1.1 {status} Fault\r\n{headers}\r\n\r\n{text}");
        }
        Fault::Delay(delay) => std::thread::sleep(delay),
        Fault::Strip(header) => lines.retain(|line| !line.to_lowercase().starts_with(header)),
        Fault::TruncateRequest => body.truncate(body.len() / 2),
        _ => {}
    }
    let mut store = TcpStream::connect(("127.0.0.1", store))?;
    store.write_all(format!("{}\r\nConnection: close\r\n\r\n", lines.join("\r\n")).as_bytes())?;
    store.write_all(&body)?;
    if (body.len() as u64) < length || fault == Fault::TruncateRequest {
        return Ok(());
    }
    let mut response = Vec::new();
    store.read_to_end(&mut response)?;
    match fault {
        Fault::LoseReply => Ok(()),
        Fault::TruncateResponse => to_client.write_all(&response[..response.len() / 2]),
        _ => copy(&response[..], &mut to_client, fault),
    }
}

fn copy(mut from: impl Read, to: &mut impl Write, fault: Fault) -> io::Result<()> {
    let Fault::Throttle(rate) = fault else { return io::copy(&mut from, to).map(drop) };
    while io::copy(&mut from.by_ref().take(rate as u64 / 10), to)? > 0 {
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}
