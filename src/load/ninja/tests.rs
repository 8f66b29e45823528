//! Mistakes in manifests and dyndep files, their limits, and fuzzing.

use proptest::prelude::*;

use super::error::ManifestError;
use super::manifest::Manifest;
use super::parser::{PhonyCycle, parse};
use super::source::Source;
use super::{canonical, check_acyclic, declare, dyndep, find_targets};
use crate::fuzz;

/// Every file that it includes has the same text.
fn read(text: &[u8]) -> Result<Manifest, ManifestError> {
    let source = Source::new(b"build.ninja", text.to_vec());
    parse(source, PhonyCycle::Warn, &|_| Ok(source))
}

fn error_of(text: &str) -> String {
    let declared = read(text.as_bytes()).and_then(|manifest| declare(&manifest, b"/build", &[]));
    declared.err().unwrap_or_else(|| panic!("{text:?} is accepted")).to_string()
}

/// The error has the line and the message, and its caret is under `rest`.
#[track_caller]
fn assert_points_at(error: &str, line: usize, message: &str, rest: &str) {
    let [head, shown, caret] = error.split('\n').collect::<Vec<_>>()[..] else { panic!("{error}") };
    assert!(head.contains(&format!(":{line}: ")) && head.contains(message), "{error}");
    let column = caret.strip_suffix("^ near here").unwrap().len();
    assert_eq!(String::from_iter(shown.chars().skip(column)), rest, "{error}");
}

#[test]
fn each_mistake_is_pointed_at() {
    const RULE: &str = "rule r\n  command = c\n";
    for (text, line, message, rest) in [
        ("x\n", 3, "expected '=', got newline", ""),
        ("x = é $!\n", 3, "bad $-escape", "$!"),
        ("x = ${a\n", 3, "bad $-escape", "${a"),
        ("x = 1", 3, "unexpected EOF", ""),
        ("x = 1\r2\n", 3, "carriage returns are not allowed", ""),
        ("x = \0\n", 3, "NUL byte", " "),
        ("\tdescription = d\n", 3, "tabs are not allowed", " description = d"),
        ("\n  x = 1\n", 4, "unexpected indent", "  x = 1"),
        ("  other = 1\n", 3, "unexpected variable 'other'", "other = 1"),
        ("  rspfile = x\n", 1, "rspfile and rspfile_content need to be both specified", "r"),
        ("rule r\n", 3, "duplicate rule 'r'", "r"),
        ("rule phony\n", 3, "duplicate rule 'phony'", "phony"),
        ("rule s\n  description = d\n", 3, "expected 'command =' line", "s"),
        ("rule :\n", 3, "expected rule name", ":"),
        ("build : r\n", 3, "expected path", ": r"),
        ("build a r\n", 3, "expected ':', got newline", ""),
        ("build a:\n", 3, "expected build command name", ""),
        ("build a: other b\n", 3, "unknown build rule 'other'", "other b"),
        ("build a: r b: c\n", 3, "expected newline, got ':'", ": c"),
        ("build a: r || b | c\n", 3, "expected newline, got '|'", "| c"),
        ("build a: r $none\n", 3, "empty path", "$none"),
        ("build a: r\nbuild b ./a: r\n", 4, "multiple rules generate a", "./a: r"),
        ("build a | a: r\n", 3, "a is defined as an output multiple times", "a: r"),
        ("build a: r\n  pool = p\n", 3, "unknown pool name 'p'", "build a: r"),
        ("build a: r\n  dyndep = d\n", 3, "dyndep 'd' is not an input", "build a: r"),
        ("build a: r\n  deps = clang\n", 3, "unknown deps type 'clang'", "build a: r"),
        ("build a: r\n  deps = gcc\n", 3, "deps=gcc but no depfile", "build a: r"),
        (
            "  depfile = $deps\n  deps = $depfile\nbuild a: r\n",
            5,
            "deps -> depfile -> deps",
            "build a: r",
        ),
        ("default\n", 3, "expected target name", ""),
        ("default a\n", 3, "unknown target 'a'", "a"),
        ("pool console\n", 3, "duplicate pool 'console'", "console"),
        ("pool p\n", 3, "expected 'depth =' line", "p"),
        ("pool p\n  depth = -1\n", 4, "invalid pool depth", "depth = -1"),
        ("ninja_required_version = 1.14\n", 3, "incompatible with build file", "1.14"),
    ] {
        assert_points_at(&error_of(&format!("{RULE}{text}")), line, message, rest);
    }
}

#[test]
fn a_long_line_is_cut_around_the_caret() {
    let error = error_of(&format!("x = {0} $! {0}\n", "a".repeat(500)));
    assert_points_at(&error, 1, "bad $-escape", &format!("$! {}...", "a".repeat(57)));
}

#[test]
fn a_byte_order_mark_and_a_last_comment_without_its_line_break_are_read() {
    assert!(read("\u{feff}x = 1\n# the end".as_bytes()).is_ok());
}

#[test]
fn the_limits_hold() {
    assert!(error_of("include build.ninja\n").contains("more than 100 deep"));
    let doubling = format!("x = 0123456789\n{}", "x = $x$x\n".repeat(40));
    assert!(error_of(&doubling).contains(":24: a value expands to more than the limit of 64"));
    // This one stays empty, and would take for ever.
    let variables =
        ["command", "depfile", "description", "generator", "restat", "msvc_deps_prefix", "none"];
    let nested = variables
        .windows(2)
        .map(|pair| format!("  {} = {}\n", pair[0], format!("${{{}}}", pair[1]).repeat(200)));
    let text =
        format!("rule r\n{}build a: r\n  none = {}\n", String::from_iter(nested), "x".repeat(4000));
    assert!(error_of(&text).contains("a value expands to more than"));
}

#[test]
fn a_long_chain_needs_no_deep_stack() {
    let edges = (1..100_000).map(|n| format!("build {n}: phony {}\n", n - 1));
    let manifest = read(String::from_iter(edges).as_bytes()).unwrap();
    check_acyclic(&manifest, &find_targets(&manifest, &[]).unwrap()).unwrap();
    assert_eq!(declare(&manifest, b"/build", &[]).unwrap().dag.order().len(), 99_999);
}

#[test]
fn paths_are_made_canonical_by_their_text() {
    for (path, expected) in [
        ("./a//b/./c/", "a/b/c"),
        ("a/../../b", "../b"),
        ("../../a", "../../a"),
        ("a/..", "."),
        ("/", "/"),
        ("/a/../..", "/.."),
        ("..a/b..", "..a/b.."),
    ] {
        assert_eq!(canonical(path.as_bytes().into()), expected.as_bytes(), "{path}");
    }
}

const BOUND: &[u8] = b"rule r\n  command = c\nbuild a: r || dd\n  dyndep = dd\nbuild b: r || dd\n  dyndep = dd\nbuild c: r\n";

fn with_dyndep(text: &[u8]) -> Result<Manifest, ManifestError> {
    let mut manifest = read(BOUND).unwrap();
    let file = manifest.find(b"dd").unwrap();
    dyndep::apply(&mut manifest, file, Source::new(b"dd", text.to_vec())).map(|()| manifest)
}

#[test]
fn each_mistake_in_a_dyndep_file_is_pointed_at() {
    for (text, line, message, rest) in [
        ("build x: dyndep\n", 3, "no build statement exists for 'x'", "x: dyndep"),
        ("build b: dyndep\n", 3, "multiple statements for 'b'", "b: dyndep"),
        ("build c: dyndep\n", 3, "does not have a dyndep binding", "c: dyndep"),
        ("build a x: dyndep\n", 3, "explicit outputs not supported", "x: dyndep"),
        ("build a: dyndep x\n", 3, "explicit inputs not supported", "x"),
        ("build a: dyndep || x\n", 3, "order-only inputs not supported", "|| x"),
        ("build a: r\n", 3, "expected build command name 'dyndep'", "r"),
        ("build a | c: dyndep\n", 3, "multiple rules generate c", "a | c: dyndep"),
        ("build a: dyndep\n  pool = p\n", 4, "binding is not 'restat'", "pool = p"),
        ("", 3, "'a' not mentioned in its dyndep file 'dd'", "build a: r || dd"),
    ] {
        let text = format!("ninja_dyndep_version = 1.0\nbuild b: dyndep\n{text}");
        assert_points_at(
            &with_dyndep(text.as_bytes()).err().unwrap().to_string(),
            line,
            message,
            rest,
        );
    }
    assert!(
        with_dyndep(b"ninja_dyndep_version = 2\n").err().unwrap().message.contains("unsupported")
    );
}

/// What is accepted makes a graph, and what is refused has its place.
fn check_outcome(outcome: Result<Manifest, ManifestError>) {
    let used = outcome.and_then(|manifest| {
        declare(&manifest, b"/build", &[])?;
        check_acyclic(&manifest, &Vec::from_iter(manifest.nodes()))
    });
    if let Err(error) = used {
        assert!(error.to_string().ends_with("^ near here"), "{error}");
    }
}

#[test]
fn fuzz_manifests() {
    const PIECES: &[&str] = &[
        "rule r\n  command = $in $x\n",
        "build ",
        "build a: r ",
        "build b: phony ",
        "pool ",
        "default ",
        "include ",
        "subninja ",
        "r",
        "a",
        "b",
        "../",
        "/",
        ".",
        ":",
        " ",
        "  ",
        "|",
        "||",
        "|@",
        "$",
        "$x",
        "${",
        "}",
        "$\n",
        "\n",
        "\n",
        "\r",
        "\t",
        "#",
        "=",
        "x = ",
        "  depth = 1\n",
        "  dyndep = a\n",
        "  depfile = $out\n",
        "  deps = gcc\n",
        "é",
        "\0",
    ];
    const SAMPLE: &str = "x = 1\npool p\n  depth = 2\nrule r\n  command = c $in > $out $x\n  rspfile = ${out}.rsp\n  rspfile_content = $in_newline\n\
        build a$ b | c: r d | e || f |@ g\n  pool = p\n  dyndep = f\nbuild g: phony ../c\ndefault g\n";
    let texts = prop_oneof![
        fuzz::text_of(PIECES, 14).prop_map(String::into_bytes),
        fuzz::mutations_of(SAMPLE.into())
    ];
    fuzz::check(4000, texts, |text| check_outcome(read(&text)));
}

#[test]
fn fuzz_dyndep_files() {
    const SAMPLE: &str = "ninja_dyndep_version = 1\nbuild a | x$ y: dyndep | z c\n  restat = 1\nbuild b | z: dyndep\n";
    assert!(with_dyndep(SAMPLE.as_bytes()).is_ok());
    fuzz::check(4000, fuzz::mutations_of(SAMPLE.into()), |text| check_outcome(with_dyndep(&text)));
}
