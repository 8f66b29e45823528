//! The HTTP client below `object_store`. A request may take as long as it needs while bytes move,
//! in either direction, and no longer. Of an error's body, which may repeat credentials, only the
//! code is passed on.

use std::fmt;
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
use crate::remote::error::RemoteError;

/// A request's body is sent in chunks of this size. That the client asks for the next chunk is the
/// sign that bytes are moving.
const BODY_CHUNK: usize = 64 << 10;

/// S3 may be silent while it completes a multipart upload, so each part adds this to the timeout.
const TIME_TO_JOIN_A_PART: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct Transport {
    client: reqwest::Client,
    stall: Duration,
    authorization: Option<HeaderValue>,
}

impl Transport {
    pub fn new(stall: Duration, authorization: Option<HeaderValue>) -> Result<Self, RemoteError> {
        let builder =
            || reqwest::Client::builder().user_agent(concat!("weaver/", env!("CARGO_PKG_VERSION")));
        // A machine with no certificates at all can still speak plain HTTP.
        let client = builder().build().or_else(|_| builder().tls_certs_only([]).build());
        let client = client.map_err(|error| RemoteError::Store(error.to_string()))?;
        Ok(Self { client, stall, authorization })
    }

    /// How long the store may be silent in answer to this request.
    fn stall_for(&self, request: &HttpRequest) -> Duration {
        if request.method() == Method::POST
            && let Some(body) = request.body().as_bytes()
        {
            let parts = memchr::memmem::find_iter(body, "<Part>").count();
            return self.stall + TIME_TO_JOIN_A_PART * parts as u32;
        }
        self.stall
    }

    async fn send(
        &self,
        request: HttpRequest,
        stall: Duration,
    ) -> Result<reqwest::Response, HttpError> {
        let (parts, body) = request.into_parts();
        let mut request = self.client.request(parts.method, parts.uri.to_string());
        let mut headers = parts.headers;
        if let Some(value) = &self.authorization {
            headers.insert(AUTHORIZATION, value.clone());
        }
        let progress = Arc::new(Notify::new());
        if let length @ 1.. = body.content_length() {
            headers.insert(CONTENT_LENGTH, length.into());
            let progress = progress.clone();
            let chunks = body.into_data_stream().map_ok(|mut rest: Bytes| {
                let next =
                    move || (!rest.is_empty()).then(|| rest.split_to(rest.len().min(BODY_CHUNK)));
                stream::iter(std::iter::from_fn(next).map(Ok::<_, HttpError>))
            });
            let chunks = chunks.try_flatten().inspect(move |_| progress.notify_one());
            request = request.body(reqwest::Body::wrap_stream(chunks));
        }
        let stalled = async { while timeout(stall, progress.notified()).await.is_ok() {} };
        tokio::select! {
            response = request.headers(headers).send() => response.map_err(from_reqwest),
            () = stalled => Err(stall_error(stall)),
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
        let status = response.status();
        let headers = std::mem::take(response.headers_mut());
        let body = if status.is_success() {
            let chunks = stream::try_unfold(response, move |mut response| async move {
                let chunk =
                    timeout(stall, response.chunk()).await.map_err(|_| stall_error(stall))?;
                Ok(chunk.map_err(from_reqwest)?.map(|chunk| (chunk, response)))
            });
            let body = reqwest::Body::wrap_stream::<stream::BoxStream<Result<_, HttpError>>>(
                chunks.boxed(),
            );
            HttpResponseBody::new(body.map_err(from_reqwest))
        } else {
            let first_chunk = match timeout(stall / 5, response.chunk()).await {
                Ok(Ok(Some(chunk))) => chunk,
                _ => Bytes::new(),
            };
            ErrorResponse::new(status, &first_chunk).as_body().into()
        };
        let mut response = HttpResponse::new(body);
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        Ok(response)
    }
}

fn stall_error(stall: Duration) -> HttpError {
    let error = RemoteError::Store(format!("no answer in {}", Span(stall)));
    HttpError::new(HttpErrorKind::Timeout, error)
}

/// The kind `Request` makes `object_store` retry. That is safe for all of weaver's requests: even a
/// create-only write recognises what its own first try has written.
fn from_reqwest(error: reqwest::Error) -> HttpError {
    let kind = if error.is_builder() { HttpErrorKind::Unknown } else { HttpErrorKind::Request };
    HttpError::new(kind, error.without_url())
}

/// The status of a response that is no success, with S3's error code. `object_store` keeps its own
/// type for that private, so this replaces the response's body, and is found in the error's text.
pub struct ErrorResponse(String);

impl ErrorResponse {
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

    pub fn find_in(error: &str) -> Option<Self> {
        error.split_once(Self::MARK).map(|(_, text)| Self(text.to_owned()))
    }

    /// Whether the status is Unauthorized, Forbidden or Method Not Allowed.
    pub fn is_denial(&self) -> bool {
        ["401", "403", "405"].iter().any(|status| self.0.starts_with(status))
    }
}

impl fmt::Display for ErrorResponse {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}
