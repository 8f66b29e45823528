//! What each error response of HTTP and S3 means. This is the only place that decides it.

use std::fmt;
use std::time::Duration;

use http::header::{IF_NONE_MATCH, RETRY_AFTER};
use http::{HeaderMap, Method, StatusCode};

/// What a request is for. One status means different things to different requests.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Read,
    Write,
    /// A create-only write.
    Create,
    /// WebDAV's `MKCOL`.
    MakeFolder,
    /// The first request for an EC2 instance's credentials.
    MetadataToken,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    /// The same request may succeed in a moment.
    Retry,
    /// There is no such object.
    Miss,
    /// No failure yet, because the caller has a next step: it makes a missing folder, checks whether
    /// the object of a create-only write exists, or asks for credentials in an older way.
    NextStep,
    /// Requests for other objects may succeed.
    RefusedObject,
    /// Every request of this kind will be refused.
    RefusedForGood,
    /// The store has no create-only writes.
    Unfit,
}

/// Of the body, which may repeat credentials, only S3's error code is kept.
pub struct ErrorResponse {
    pub status: StatusCode,
    code: Option<String>,
    is_from_bazel_remote: bool,
    /// Zero unless the store has asked for a pause.
    pub retry_after: Duration,
}

impl Purpose {
    pub fn of(method: &Method, headers: &HeaderMap) -> Self {
        match method.as_str() {
            "GET" | "HEAD" => Self::Read,
            "MKCOL" => Self::MakeFolder,
            _ if headers.contains_key("x-aws-ec2-metadata-token-ttl-seconds") => {
                Self::MetadataToken
            }
            _ if headers.contains_key(IF_NONE_MATCH) => Self::Create,
            _ => Self::Write,
        }
    }
}

impl ErrorResponse {
    pub fn new(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Self {
        let body = String::from_utf8_lossy(body);
        let code = body.split_once("<Code>").and_then(|(_, rest)| rest.split_once("</Code>"));
        let is_word =
            |code: &&str| code.len() < 64 && code.bytes().all(|b| b.is_ascii_alphanumeric());
        let seconds = headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        Self {
            status,
            code: code.map(|(code, _)| code).filter(is_word).map(str::to_owned),
            is_from_bazel_remote: body.contains("name must be a SHA256 hash in hex"),
            retry_after: Duration::from_secs(seconds.unwrap_or(0)),
        }
    }

    pub fn class(&self, purpose: Purpose) -> Class {
        self.class_of_code().unwrap_or_else(|| self.class_of_status(purpose))
    }

    /// S3's error codes that do not mean what their status does.
    fn class_of_code(&self) -> Option<Class> {
        Some(match self.code.as_deref()? {
            // A body that arrived too slowly, in part or damaged (400).
            "RequestTimeout" | "IncompleteBody" | "BadDigest" | "XAmzContentSHA256Mismatch"
            // Another write of the object is under way (409).
            | "ConditionalRequestConflict" | "OperationAborted"
            // These may come under 200, at the end of a multipart upload.
            | "InternalError" | "SlowDown" | "ServiceUnavailable"
            // The web identity's provider cannot be reached, or STS is throttling (400).
            | "IDPCommunicationError" | "Throttling" => Class::Retry,
            // The object is archived (403), or its multipart upload is over (404).
            "InvalidObjectState" | "NoSuchUpload" => Class::RefusedObject,
            "NoSuchBucket" | "InvalidBucketName" | "ExpiredToken" | "InvalidToken"
            | "TokenRefreshRequired" | "AuthorizationHeaderMalformed"
            | "IllegalLocationConstraintException" | "InvalidIdentityToken"
            | "ExpiredTokenException" => Class::RefusedForGood,
            _ => return None,
        })
    }

    fn class_of_status(&self, purpose: Purpose) -> Class {
        match (self.status.as_u16(), purpose) {
            // The server is full.
            (507, _) => Class::RefusedObject,
            (501, Purpose::Create) => Class::Unfit,
            (408 | 421 | 425 | 429 | 499, _) => Class::Retry,
            (status @ 500.., _) if !matches!(status, 501 | 505 | 511) => Class::Retry,
            (404 | 410, Purpose::Read) => Class::Miss,
            (304 | 409 | 412, Purpose::Create)
            | (404 | 409, Purpose::Write)
            // The folder may be there already, or the server may have no folders. The write will tell.
            | (_, Purpose::MakeFolder)
            | (403, Purpose::MetadataToken) => Class::NextStep,
            // A redirect that could not be followed, credentials, or a method that the server lacks.
            (300..=399 | 401..=405 | 407 | 426 | 500.., _) => Class::RefusedForGood,
            // All of weaver's reads have one form.
            (400, Purpose::Read) => Class::RefusedForGood,
            _ => Class::RefusedObject,
        }
    }

    /// What to do about it, if that is known.
    fn hint(&self) -> Option<&'static str> {
        match (self.status.as_u16(), self.code.as_deref()) {
            _ if self.is_from_bazel_remote => Some(
                "this is bazel-remote, which takes only `ac/` and `cas/`, and weaver needs a server that takes any path",
            ),
            (_, Some("PermanentRedirect" | "AuthorizationHeaderMalformed")) => {
                Some("set AWS_REGION to the bucket's region")
            }
            (413, _) => Some("let the server take requests of 8 MiB"),
            _ => None,
        }
    }
}

impl fmt::Display for ErrorResponse {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "it answered {}", self.status)?;
        if let Some(code) = &self.code {
            write!(f, " ({code})")?;
        }
        self.hint().map_or(Ok(()), |hint| write!(f, ": {hint}"))
    }
}

#[cfg(test)]
mod tests {
    use super::Class::*;
    use super::Purpose::*;
    use super::*;

    #[test]
    fn a_status_and_a_code_give_the_class() {
        for (status, code, purpose, class) in [
            (404, "NoSuchKey", Read, Miss),
            (410, "", Read, Miss),
            (404, "NoSuchBucket", Read, RefusedForGood),
            (403, "AccessDenied", Read, RefusedForGood),
            (403, "InvalidObjectState", Read, RefusedObject),
            (400, "", Read, RefusedForGood),
            (301, "PermanentRedirect", Read, RefusedForGood),
            (429, "", Read, Retry),
            (522, "", Read, Retry),
            (400, "", Write, RefusedObject),
            (400, "EntityTooLarge", Write, RefusedObject),
            (400, "RequestTimeout", Write, Retry),
            (400, "XAmzContentSHA256Mismatch", Write, Retry),
            (400, "ExpiredToken", Write, RefusedForGood),
            (200, "InternalError", Write, Retry),
            (200, "InvalidPart", Write, RefusedObject),
            (405, "", Write, RefusedForGood),
            (409, "", Write, NextStep),
            (409, "OperationAborted", Write, Retry),
            (413, "", Write, RefusedObject),
            (507, "XMinioStorageFull", Write, RefusedObject),
            (412, "PreconditionFailed", Create, NextStep),
            (409, "ConditionalRequestConflict", Create, Retry),
            (501, "NotImplemented", Create, Unfit),
            (405, "", MakeFolder, NextStep),
            (503, "", MakeFolder, Retry),
            (403, "", MetadataToken, NextStep),
        ] {
            let body = if code.is_empty() { String::new() } else { format!("<Code>{code}</Code>") };
            let status = StatusCode::from_u16(status).unwrap();
            let response = ErrorResponse::new(status, &HeaderMap::new(), body.as_bytes());
            assert_eq!(response.class(purpose), class, "{response} to a {purpose:?}");
        }
    }
}
