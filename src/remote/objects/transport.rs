//! The HTTP client below `object_store`. A request may take as long as it needs while bytes move,
//! in either direction, and no longer. Of an error's body, which may repeat credentials, only the
//! code is passed on.

use std::fmt;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::{AUTHORIZATION, CONTENT_LENGTH};
use http::{HeaderValue, Method, StatusCode};
use http_body_util::BodyExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::graph::Span;
use crate::runs::RemoteFault;

/// A body is handed over in pieces of this size, each of which shows that the one before has left.
const STRIDE: usize = 64 << 10;

/// A store may be silent while it joins the parts of an upload, for this much longer with each part.
const TO_JOIN_A_PART: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct Transport {
    client: reqwest::Client,
    stall: Duration,
    authorization: Option<HeaderValue>,
}

impl Transport {
    pub fn new(stall: Duration, authorization: Option<HeaderValue>) -> io::Result<Self> {
        let builder =
            || reqwest::Client::builder().user_agent(concat!("weaver/", env!("CARGO_PKG_VERSION")));
        // A machine with no certificates at all can still speak plain HTTP.
        let client = builder().build().or_else(|_| builder().tls_certs_only([]).build());
        let client = client.map_err(|error| RemoteFault::error(error.to_string()))?;
        Ok(Self { client, stall, authorization })
    }

    /// How long the store may be silent in answer to this request.
    fn stall_for(&self, request: &HttpRequest) -> Duration {
        let body = request.body().as_bytes().filter(|_| request.method() == Method::POST);
        let parts = body.map_or(0, |body| memchr::memmem::find_iter(body, "<Part>").count());
        self.stall + TO_JOIN_A_PART * parts as u32
    }

    async fn send(
        &self,
        request: HttpRequest,
        stall: Duration,
    ) -> Result<reqwest::Response, HttpError> {
        let (parts, body) = request.into_parts();
        let mut request = self.client.request(parts.method, parts.uri.to_string());
        let mut headers = parts.headers;
        headers.extend(self.authorization.clone().map(|value| (AUTHORIZATION, value)));
        let moved = Arc::new(Notify::new());
        if let length @ 1.. = body.content_length() {
            headers.insert(CONTENT_LENGTH, length.into());
            let moved = moved.clone();
            let strides = body.into_data_stream().map_ok(|mut rest: Bytes| {
                let next =
                    move || (!rest.is_empty()).then(|| rest.split_to(rest.len().min(STRIDE)));
                stream::iter(std::iter::from_fn(next).map(Ok::<_, HttpError>))
            });
            let strides = strides.try_flatten().inspect(move |_| moved.notify_one());
            request = request.body(reqwest::Body::wrap_stream(strides));
        }
        let stalled = async { while timeout(stall, moved.notified()).await.is_ok() {} };
        tokio::select! {
            response = request.headers(headers).send() => response.map_err(of_reqwest),
            () = stalled => Err(silence(stall)),
        }
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let stall = self.stall_for(&request);
        let mut response = self.send(request, stall).await?;
        let (status, headers) = (response.status(), std::mem::take(response.headers_mut()));
        let body = if status.is_success() {
            let chunks = stream::try_unfold(response, move |mut response| async move {
                let chunk = timeout(stall, response.chunk()).await.map_err(|_| silence(stall))?;
                Ok(chunk.map_err(of_reqwest)?.map(|chunk| (chunk, response)))
            });
            let body = reqwest::Body::wrap_stream::<stream::BoxStream<Result<_, HttpError>>>(
                chunks.boxed(),
            );
            HttpResponseBody::new(body.map_err(of_reqwest))
        } else {
            let start = timeout(stall / 5, response.chunk()).await.ok().and_then(|it| it.ok()?);
            Refusal::new(status, &start.unwrap_or_default()).as_body().into()
        };
        let mut response = HttpResponse::new(body);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok(response)
    }
}

fn silence(stall: Duration) -> HttpError {
    HttpError::new(HttpErrorKind::Timeout, RemoteFault(format!("no answer in {}", Span(stall))))
}

/// Each of weaver's requests may be repeated: a create-only write that meets itself is recognised.
fn of_reqwest(error: reqwest::Error) -> HttpError {
    let kind = if error.is_builder() { HttpErrorKind::Unknown } else { HttpErrorKind::Request };
    HttpError::new(kind, error.without_url())
}

/// An answer that is no success. `object_store` keeps its type for that private, so this travels in
/// the place of the body, and is found again in the error's text.
pub struct Refusal(String);

impl Refusal {
    const MARK: char = '\u{1f}';

    fn new(status: StatusCode, body: &[u8]) -> Self {
        let body = String::from_utf8_lossy(body);
        let code = body.split_once("<Code>").and_then(|(_, rest)| rest.split_once("</Code>"));
        let is_word =
            |code: &&str| code.len() < 64 && code.bytes().all(|b| b.is_ascii_alphabetic());
        Self(match code.map(|(code, _)| code).filter(is_word) {
            Some(code) => format!("{status} ({code})"),
            None => status.to_string(),
        })
    }

    fn as_body(&self) -> String {
        format!("{}{}", Self::MARK, self.0)
    }

    pub fn within(error: &str) -> Option<Self> {
        error.split_once(Self::MARK).map(|(_, text)| Self(text.to_owned()))
    }

    /// Unauthorized, Forbidden, or Method Not Allowed.
    pub fn is_denial(&self) -> bool {
        ["401", "403", "405"].iter().any(|status| self.0.starts_with(status))
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}
