//! The HTTP client below `object_store`. A request may take as long as it needs while bytes move,
//! in either direction, and no longer. It is retried here and not in `object_store`, which counts its
//! limit from the first try's start, and so never retries a stall.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::{AUTHORIZATION, CONTENT_LENGTH};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use http_body_util::BodyExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::error::{self, from_reqwest};
use super::status::{Class, ErrorResponse, Purpose};
use super::uplink::{Uplink, Upload};
use crate::remote::error::RemoteError;
use crate::remote::retries::{Retries, Timeouts};
use crate::remote::store::FIRST_STALL;

/// A request's body is handed to the client in chunks of this size.
const BODY_CHUNK: usize = 16 << 10;

/// A response's body of at most this size is read as part of its try, so a break in it is retried like any
/// other failure. A larger one is streamed, and its reader resumes it.
const WHOLE_BODY: u64 = 1 << 20;

/// The most that is read of a body whose length is not announced, such as a page of a listing.
const MAX_UNANNOUNCED_BODY: usize = 64 << 20;

/// S3 may be silent while it completes a multipart upload, so each part adds this to the timeout.
const TIME_TO_JOIN_A_PART: Duration = Duration::from_secs(1);

const ERROR_BODY_TIMEOUT: Duration = Duration::from_secs(1);

const HURRIED: Timeouts =
    Timeouts { retry: Duration::from_millis(500), first_stall: FIRST_STALL, silence: FIRST_STALL };

#[derive(Clone, Debug)]
pub struct Transport {
    client: reqwest::Client,
    timeouts: Timeouts,
    is_hurried: Arc<AtomicBool>,
    authorization: Option<HeaderValue>,
    uplink: Arc<Uplink>,
}

/// Why a try failed.
struct FailedTry {
    /// It is worth another try if this is [`RemoteError::Store`].
    error: RemoteError,
    retry_after: Duration,
}

impl From<RemoteError> for FailedTry {
    fn from(error: RemoteError) -> Self {
        Self { error, retry_after: Duration::ZERO }
    }
}

/// One try of a request.
struct Try<'a> {
    transport: &'a Transport,
    retries: &'a Retries,
    stall_limit: Duration,
    /// When it began, or last showed a sign of life.
    alive_at: Instant,
}

impl Transport {
    pub fn new(
        timeouts: Timeouts,
        is_hurried: Arc<AtomicBool>,
        authorization: Option<HeaderValue>,
    ) -> Result<Self, RemoteError> {
        let builder =
            || reqwest::Client::builder().user_agent(concat!("weaver/", env!("CARGO_PKG_VERSION")));
        // A machine with no certificates at all can still speak plain HTTP.
        let client = builder().build().or_else(|_| builder().tls_certs_only([]).build());
        let client = client.map_err(|error| RemoteError::Store(error.to_string()))?;
        Ok(Self { client, timeouts, is_hurried, authorization, uplink: Arc::default() })
    }

    fn request(
        &self,
        method: Method,
        url: &str,
        mut headers: HeaderMap,
    ) -> reqwest::RequestBuilder {
        if let Some(value) = &self.authorization {
            headers.insert(AUTHORIZATION, value.clone());
        }
        self.client.request(method, url).headers(headers)
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    /// Any of weaver's requests may be repeated: even a create-only write recognises what its own first
    /// try has written. A request that resumes a download brings along what is left of its `Retries`.
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let mut retries =
            request.extensions().get().copied().unwrap_or_else(|| Retries::new(self.timeouts));
        loop {
            if self.is_hurried.load(Ordering::Relaxed) {
                retries.shorten_to(HURRIED);
            }
            let stall_limit = retries.stall_limit() + time_to_join_parts(&request);
            let mut this_try =
                Try { transport: self, retries: &retries, stall_limit, alive_at: Instant::now() };
            let failed = match this_try.make(request.clone()).await {
                Ok(response) => return Ok(response),
                Err(failed) => failed,
            };
            let silence = this_try.alive_at.elapsed();
            let (RemoteError::Store(cause), Some(pause)) =
                (&failed.error, retries.next_pause(silence, failed.retry_after))
            else {
                return Err(HttpError::new(HttpErrorKind::Unknown, failed.error));
            };
            tracing::debug!(
                "{} {} is tried again: {cause}",
                request.method(),
                request.uri().path()
            );
            tokio::time::sleep(pause).await;
        }
    }
}

impl Try<'_> {
    async fn make(&mut self, request: HttpRequest) -> Result<HttpResponse, FailedTry> {
        let purpose = Purpose::of(request.method(), request.headers());
        let is_post = request.method() == Method::POST;
        let mut response = self.send(request).await?;
        let (status, headers) = (response.status(), response.headers().clone());
        let (status, body) = if !status.is_success() {
            let body = timeout(ERROR_BODY_TIMEOUT, response.chunk()).await;
            let body = body.ok().and_then(Result::ok).flatten().unwrap_or_default();
            (judge(ErrorResponse::new(status, &headers, &body), purpose)?, Bytes::new().into())
        } else if response.content_length().is_some_and(|length| length > WHOLE_BODY) {
            (status, self.stream(response))
        } else {
            let body = self.read_whole(response).await?;
            // S3 sends the status before it has joined an upload's parts.
            if is_post && memchr::memmem::find(&body, b"<Error>").is_some() {
                judge(ErrorResponse::new(status, &headers, &body), purpose)?;
            }
            (status, body.into())
        };
        let mut response = HttpResponse::new(body);
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        Ok(response)
    }

    /// Returns once the response's headers are there.
    async fn send(&mut self, request: HttpRequest) -> Result<reqwest::Response, RemoteError> {
        let Self { transport, stall_limit, .. } = *self;
        let (mut parts, body) = request.into_parts();
        let (url, length) = (parts.uri.to_string(), body.content_length());
        if length == 0 {
            let response = transport.request(parts.method, &url, parts.headers).send();
            let response = timeout(stall_limit, response).await;
            return response.map_err(|_| error::stalled(stall_limit))?.map_err(from_reqwest);
        }
        parts.headers.insert(CONTENT_LENGTH, length.into());
        let chunks = body.into_data_stream().map_ok(|mut rest: Bytes| {
            let next =
                move || (!rest.is_empty()).then(|| rest.split_to(rest.len().min(BODY_CHUNK)));
            stream::iter(std::iter::from_fn(next).map(Ok::<_, HttpError>))
        });
        let handed_over = Arc::new(Notify::new());
        let notifier = handed_over.clone();
        let chunks = chunks.try_flatten().inspect(move |_| notifier.notify_one());
        let request = transport.request(parts.method, &url, parts.headers);
        let upload = Upload::begin(&transport.uplink, length, self.retries);
        let probe = || transport.request(Method::HEAD, &url, HeaderMap::new());
        tokio::select! {
            response = request.body(reqwest::Body::wrap_stream(chunks)).send() => {
                response.map_err(from_reqwest)
            }
            () = upload.stalled(stall_limit, &mut self.alive_at, &handed_over, probe) => {
                Err(error::stalled(stall_limit))
            }
        }
    }

    async fn read_whole(
        &mut self,
        mut response: reqwest::Response,
    ) -> Result<Vec<u8>, RemoteError> {
        let mut body = Vec::new();
        while let Some(chunk) = next_chunk(&mut response, self.stall_limit).await? {
            self.alive_at = Instant::now();
            body.extend_from_slice(&chunk);
            if body.len() > MAX_UNANNOUNCED_BODY {
                return Err(RemoteError::Refused("its answer has no Content-Length".into()));
            }
        }
        Ok(body)
    }

    fn stream(&self, response: reqwest::Response) -> HttpResponseBody {
        let limit = self.stall_limit;
        let chunks = stream::try_unfold(response, move |mut response| async move {
            let chunk = next_chunk(&mut response, limit).await?;
            Ok::<_, RemoteError>(chunk.map(|chunk| (chunk, response)))
        });
        let body = reqwest::Body::wrap_stream(chunks);
        HttpResponseBody::new(body.map_err(|error| HttpError::new(HttpErrorKind::Unknown, error)))
    }
}

async fn next_chunk(
    response: &mut reqwest::Response,
    limit: Duration,
) -> Result<Option<Bytes>, RemoteError> {
    timeout(limit, response.chunk()).await.map_err(|_| error::stalled(limit))?.map_err(from_reqwest)
}

/// The status to show to `object_store`, if the response is one that it has to act on.
fn judge(response: ErrorResponse, purpose: Purpose) -> Result<StatusCode, FailedTry> {
    let error = match response.class(purpose) {
        Class::Miss => return Ok(StatusCode::NOT_FOUND),
        // It takes 409 to mean that the parent is missing too, and would give up at any other error.
        Class::NextStep if purpose == Purpose::MakeFolder && response.status != 409 => {
            return Ok(StatusCode::CREATED);
        }
        Class::NextStep => return Ok(response.status),
        Class::Retry => RemoteError::Store,
        Class::RefusedObject => RemoteError::Refused,
        Class::RefusedForGood => RemoteError::Denied,
        Class::Unfit => {
            |cause| RemoteError::Unfit(format!("the store refuses `If-None-Match`: {cause}"))
        }
    };
    Err(FailedTry { error: error(response.to_string()), retry_after: response.retry_after })
}

fn time_to_join_parts(request: &HttpRequest) -> Duration {
    let body = request.body().as_bytes().filter(|_| request.method() == Method::POST);
    let parts = body.map_or(0, |body| memchr::memmem::find_iter(body, "<Part>").count());
    TIME_TO_JOIN_A_PART * parts as u32
}
