//! Ninja's options. They are read as `getopt` would, which clap cannot do: `-t` ends them.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use lexopt::Arg::{Long, Short, Value};

use super::error::{NinjaError, suggestion, warn};
use crate::load::ninja::{PhonyCycle, VERSION};
use crate::report::ninja::Verbosity;

const USAGE: &str = "\
usage: ninja [options] [targets...]

This is weaver in Ninja's place. It builds the targets, or with none the manifest's defaults.

options:
  -C DIR         change to DIR first
  -f FILE        read this manifest [default: build.ninja]
  -j N           run N commands at once; 0 for no limit [default: by the cores, or by a jobserver]
  -k N           stop after N commands have failed; 0 for never [default: 1]
  -l N           start no further command while the load average is above N
  -n             show what would run, and change nothing
  -v, --verbose  show each command in full
  --quiet        show no status lines, only what commands print
  -d MODE        turn on a debugging mode; `-d list` shows them
  -w FLAG        change a warning; `-w list` shows them
  -t TOOL        run a tool, with the rest as its arguments; `-t list` shows them
  --version      print the version of Ninja that weaver stands in for
  --install DIR  make DIR/ninja, a link to weaver, for generators to find on PATH

Examples:
  weaver ninja --install ~/.local/share/weaver/bin
  weaver ninja -C build -d explain
";

const DEBUG_MODES: &str = "\
debugging modes:
  stats        print how many edges were executed, restored and up to date
  explain      say why each edge runs
  keepdepfile  keep each depfile after it has been read
  keeprsp      keep each response file after its command has succeeded
give -d once for each mode
";

const WARNING_FLAGS: &str = "\
warning flags:
  phonycycle={err,warn}  a phony edge has itself as an input
";

#[derive(Default)]
pub struct Options {
    pub dir: Option<PathBuf>,
    pub manifest: Vec<u8>,
    /// 0 is no limit.
    pub jobs: Option<u32>,
    /// `None` is no limit.
    pub max_failures: Option<usize>,
    pub max_load: Option<f64>,
    pub is_dry_run: bool,
    pub verbosity: Verbosity,
    pub debug: DebugModes,
    pub phony_cycle: PhonyCycle,
}

#[derive(Default)]
pub struct DebugModes {
    pub stats: bool,
    pub explain: bool,
    pub keep_depfiles: bool,
    pub keep_rspfiles: bool,
}

pub enum Action {
    Build(Vec<Vec<u8>>),
    Tool(String, Vec<OsString>),
    Install(PathBuf),
}

impl Options {
    pub fn parse(arguments: impl Iterator<Item = OsString>) -> Result<(Self, Action), NinjaError> {
        let mut options =
            Self { manifest: b"build.ninja".to_vec(), max_failures: Some(1), ..Self::default() };
        let mut words = Vec::new();
        let mut parser = lexopt::Parser::from_args(arguments);
        parser.set_short_equals(false);
        let text = |parser: &mut lexopt::Parser| {
            Ok::<_, NinjaError>(parser.value()?.to_string_lossy().into_owned())
        };
        while let Some(argument) = parser.next()? {
            match argument {
                Short('C') => options.dir = Some(parser.value()?.into()),
                Short('f') => options.manifest = parser.value()?.into_vec(),
                Short('j') => {
                    let jobs: u64 = text(&mut parser)?
                        .parse()
                        .map_err(|_| NinjaError::fatal("invalid -j parameter"))?;
                    options.jobs = Some(jobs.try_into().unwrap_or(0));
                }
                Short('k') => {
                    let not_numeric =
                        |_| NinjaError::fatal("-k parameter not numeric; did you mean -k 0?");
                    let most: i64 = text(&mut parser)?.parse().map_err(not_numeric)?;
                    options.max_failures = usize::try_from(most).ok().filter(|&most| most > 0);
                }
                Short('l') => {
                    let not_numeric =
                        |_| NinjaError::fatal("-l parameter not numeric: did you mean -l 0.0?");
                    options.max_load = Some(text(&mut parser)?.parse().map_err(not_numeric)?)
                        .filter(|&load| load > 0.0);
                }
                Short('n') => options.is_dry_run = true,
                Short('v') | Long("verbose") => options.verbosity = Verbosity::Verbose,
                Long("quiet") => options.verbosity = Verbosity::Quiet,
                Short('d') => options.debug.enable(&text(&mut parser)?)?,
                Short('w') => options.set_warning(&text(&mut parser)?)?,
                Short('t') => {
                    let name = text(&mut parser)?;
                    words.extend(parser.raw_args()?);
                    return Ok((options, Action::Tool(name, words)));
                }
                Long("install") => return Ok((options, Action::Install(parser.value()?.into()))),
                Long("version") => {
                    return Err(NinjaError::after_printing(&format!("{VERSION}\n"), 0));
                }
                Short('h') | Long("help") => {
                    let _ = io::stderr().write_all(USAGE.as_bytes());
                    return Err(NinjaError::Exit(1));
                }
                Value(word) => words.push(word),
                other => return Err(other.unexpected().into()),
            }
        }
        Ok((options, Action::Build(words.into_iter().map(OsString::into_vec).collect())))
    }

    fn set_warning(&mut self, flag: &str) -> Result<(), NinjaError> {
        match flag {
            "list" => return Err(NinjaError::after_printing(WARNING_FLAGS, 1)),
            "phonycycle=err" => self.phony_cycle = PhonyCycle::Fail,
            "phonycycle=warn" => self.phony_cycle = PhonyCycle::Warn,
            _ if let Some((name @ ("dupbuild" | "depfilemulti"), "err" | "warn")) =
                flag.split_once('=') =>
            {
                warn(format!("deprecated warning '{name}'"));
            }
            _ => {
                let hint = suggestion(flag, ["phonycycle=err", "phonycycle=warn"]);
                return Err(NinjaError::error(format!("unknown warning flag '{flag}'{hint}")));
            }
        }
        Ok(())
    }
}

impl DebugModes {
    fn enable(&mut self, mode: &str) -> Result<(), NinjaError> {
        match mode {
            "list" => return Err(NinjaError::after_printing(DEBUG_MODES, 1)),
            "stats" => self.stats = true,
            "explain" => self.explain = true,
            "keepdepfile" => self.keep_depfiles = true,
            "keeprsp" => self.keep_rspfiles = true,
            // Ninja has that cache on Windows only.
            "nostatcache" => {}
            _ => {
                let hint = suggestion(mode, ["stats", "explain", "keepdepfile", "keeprsp"]);
                return Err(NinjaError::error(format!("unknown debug setting '{mode}'{hint}")));
            }
        }
        Ok(())
    }
}
