//! Where a remote is. The credentials in its URL are kept apart from all that can be printed.

use std::fmt;
use std::str::FromStr;

#[derive(Clone)]
#[cfg_attr(not(feature = "remote"), expect(dead_code))]
pub struct Address {
    pub(super) scheme: Scheme,
    /// What follows `://` and any credentials, with no slash at its end.
    pub(super) place: String,
    /// `user:password`, as the URL spells it.
    pub(super) credentials: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scheme {
    S3,
    Http,
    Https,
    File,
}

const SCHEMES: [(Scheme, &str); 4] =
    [(Scheme::S3, "s3"), (Scheme::Http, "http"), (Scheme::Https, "https"), (Scheme::File, "file")];

impl Address {
    /// Plain HTTP has neither listings nor create-only writes.
    pub fn can_hold_run_keys(&self) -> bool {
        matches!(self.scheme, Scheme::S3 | Scheme::File)
    }
}

/// An error never repeats the URL, which may hold a password.
impl FromStr for Address {
    type Err = &'static str;

    fn from_str(url: &str) -> Result<Self, Self::Err> {
        let (name, rest) = url.trim().split_once("://").unwrap_or_default();
        let (scheme, _) = SCHEMES
            .into_iter()
            .find(|(_, known)| name.eq_ignore_ascii_case(known))
            .ok_or("it does not begin with s3://, http://, https:// or file://")?;
        let (credentials, place) = match (scheme, rest.rsplit_once('@')) {
            (Scheme::File, _) => (None, rest.strip_prefix("localhost").unwrap_or(rest)),
            (_, None) => (None, rest),
            (Scheme::S3, Some(_)) => return Err("S3 takes its credentials from AWS_* variables"),
            (_, Some((before, _))) if before.contains('/') => {
                return Err("write a `/` in a password as %2F, and an `@` in a path as %40");
            }
            (_, Some((credentials, place))) => (Some(credentials.to_owned()), place),
        };
        let place = place.trim_end_matches('/');
        match scheme {
            Scheme::File if !place.starts_with('/') => {
                Err("a folder is named by its absolute path, as in file:///mnt/cache")
            }
            Scheme::File => Ok(()),
            _ if place.is_empty() || place.starts_with('/') => Err("it names no host or bucket"),
            _ if place.contains(['?', '#']) => Err("it cannot have a query or a fragment"),
            _ => Ok(()),
        }
        .map(|()| Self { scheme, place: place.to_owned(), credentials })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = SCHEMES.iter().find(|(scheme, _)| *scheme == self.scheme).map_or("", |it| it.1);
        write!(f, "{name}://{}", self.place)
    }
}
