//! A list of observations as a blob: a header, and then each in `postcard`'s encoding, with only that
//! part of its path which differs from the one before. It may come from another machine, so decoding
//! bounds what it costs, and admits no path that weaver would not have recorded.

use super::observation::{Base, Observation, Seen};

const HEADER: &[u8] = b"weaver-observations 1\n";

pub const MAX_OBSERVATIONS: usize = 1_000_000;
pub const MAX_LIST_SIZE: u64 = 128 << 20;
const MAX_PATH: usize = 4096;

/// The most bytes that the paths of a list, and all the folders above them, may take in memory.
const MAX_EXPANDED: usize = 256 << 20;

const TOO_LARGE: &str = "its list of observations is too large";

/// `observations` are sorted.
pub fn encode<'o>(
    observations: impl IntoIterator<Item = &'o Observation>,
) -> Result<Vec<u8>, &'static str> {
    let mut bytes = HEADER.to_vec();
    let mut budget = Budget::default();
    let mut previous: &[u8] = b"";
    for Observation { base, path, seen, is_leftover } in observations {
        let shared = previous.iter().zip(path).take_while(|(a, b)| a == b).count();
        budget.spend(path, shared)?;
        // The same bytes as those of the pair of a number and an `Observation`.
        let record = (shared, base, serde_bytes::Bytes::new(&path[shared..]), seen, is_leftover);
        bytes = postcard::to_extend(&record, bytes).map_err(|_| TOO_LARGE)?;
        previous = path;
    }
    if bytes.len() as u64 > MAX_LIST_SIZE { Err(TOO_LARGE) } else { Ok(bytes) }
}

pub fn decode(bytes: &[u8]) -> Result<Vec<Observation>, &'static str> {
    const MALFORMED: &str = "its list of observations is malformed";
    let mut rest = bytes.strip_prefix(HEADER).ok_or(MALFORMED)?;
    let mut budget = Budget::default();
    let mut observations: Vec<Observation> = Vec::new();
    while !rest.is_empty() {
        let (shared, mut observation): (usize, Observation);
        ((shared, observation), rest) = postcard::take_from_bytes(rest).map_err(|_| MALFORMED)?;
        let previous = observations.last().map_or(&[][..], |last| &last.path);
        observation.path = [previous.get(..shared).ok_or(MALFORMED)?, &observation.path].concat();
        budget.spend(&observation.path, shared)?;
        if !is_well_formed(&observation) {
            return Err(MALFORMED);
        }
        observations.push(observation);
    }
    // Only then is the blob's digest that of the list, wherever the list is stored next.
    if encode(&observations)? == bytes { Ok(observations) } else { Err(MALFORMED) }
}

#[derive(Default)]
struct Budget {
    count: usize,
    expanded: usize,
}

impl Budget {
    fn spend(&mut self, path: &[u8], shared: usize) -> Result<(), &'static str> {
        let new_names = 1 + memchr::memchr_iter(b'/', &path[shared..]).count();
        self.count += 1;
        self.expanded += path.len() * new_names;
        let fits = path.len() <= MAX_PATH
            && self.count <= MAX_OBSERVATIONS
            && self.expanded <= MAX_EXPANDED;
        if fits { Ok(()) } else { Err(TOO_LARGE) }
    }
}

fn is_well_formed(Observation { base, path, seen, .. }: &Observation) -> bool {
    let is_name = |name: &[u8]| !matches!(name, b"" | b"." | b"..") && !name.contains(&0);
    let below_root = match base {
        Base::SearchPath => {
            return is_name(path) && !path.contains(&b'/') && matches!(seen, Seen::Program(_));
        }
        _ if matches!(seen, Seen::Program(_)) => return false,
        Base::Workspace | Base::Home if path == b"." => return true,
        Base::Root if path == b"/" => return true,
        Base::Root => path.strip_prefix(b"/"),
        Base::Workspace | Base::Home => Some(&path[..]),
    };
    let Some(names) = below_root else { return false };
    let mut names = names.split(|&byte| byte == b'/').peekable();
    while *base == Base::Workspace && names.next_if(|name| *name == b"..").is_some() {}
    names.all(is_name)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::digest::Digest;

    fn absent(base: Base, path: &str) -> Observation {
        Observation { base, path: path.into(), seen: Seen::Absent, is_leftover: false }
    }

    #[test]
    fn only_paths_that_weaver_records_are_admitted() {
        let admits = |base, path| decode(&encode(&[absent(base, path)]).unwrap()).is_ok();
        for path in [".", "a/b", "../../a", "..", "proc/x"] {
            assert!(admits(Base::Workspace, path), "{path}");
        }
        for path in ["", "/a", "a/../b", "a//b", "a/", "./a", "a\0"] {
            assert!(!admits(Base::Workspace, path), "{path}");
        }
        for path in ["a", "/a/..", "//"] {
            assert!(!admits(Base::Root, path), "{path}");
        }
        assert!(!admits(Base::Home, "../other") && !admits(Base::SearchPath, "cc"));
    }

    #[test]
    fn a_small_list_cannot_grow_huge_in_memory() {
        let deep = |n| absent(Base::Workspace, &format!("{n}{}", "/a".repeat(2000)));
        let mut bytes = HEADER.to_vec();
        for n in 0..100 {
            bytes = postcard::to_extend(&(0usize, deep(n)), bytes).unwrap();
        }
        assert_eq!(decode(&bytes), Err(TOO_LARGE));
    }

    #[test]
    fn fuzz_any_list_is_decoded_or_refused() {
        let file = Seen::File { is_executable: true, size: Some(3), digest: Some(Digest::of("a")) };
        let list = [
            Observation { seen: file, ..absent(Base::Workspace, "src/a.c") },
            absent(Base::Workspace, "src/b.c"),
            absent(Base::Root, "/usr/include/a.h"),
            Observation { seen: Seen::Program(None), ..absent(Base::SearchPath, "cc") },
        ];
        let bytes = encode(&list).unwrap();
        assert_eq!(decode(&bytes).unwrap(), list);
        crate::fuzz::check(3000, crate::fuzz::mutations_of(bytes), |other| {
            if let Ok(decoded) = decode(&other) {
                assert_eq!(decode(&encode(&decoded).unwrap()).unwrap(), decoded);
            }
        });
    }
}
