use super::*;

fn glob(text: &str) -> Glob {
    Glob::parse(text).unwrap()
}

#[test]
fn fuzz_any_text_is_read_or_refused_and_its_escape_matches_it() {
    const PIECES: &[&str] =
        &["a", "é", ".", "/", "*", "**", "?", "[", "]", "!", "^", "-", "{", "}", ",", "\\"];
    crate::fuzz::check(3000, crate::fuzz::text_of(PIECES, 12), |text| {
        let text = crate::graph::paths::normalize(&text);
        if let Ok(read) = Glob::parse(&text) {
            let _ = (
                read.covers(b"a/b.a"),
                read.overlap(&glob("*/a*")),
                read.prefix(),
                read.reach(b"a"),
            );
        }
        assert!(text.is_empty() || glob(&escape(&text)).covers(text.as_bytes()));
    });
}

#[test]
fn covers() {
    for (pattern, path, expected) in [
        ("src/*.c", "src/a.c", true),
        ("src/*.c", "src/sub/a.c", false),
        ("src/**/*.c", "src/a.c", true),
        ("src/**/*.c", "src/x/y/.a.c", true),
        ("src/*", "src/sub/a.c", true),
        ("**/*.c", "../a.c", false),
        ("../*.c", "../a.c", true),
        ("/usr/*.h", "/usr/a.h", true),
        ("/*.h", "/a.h", true),
        ("{a,b/{c,d}}/?.txt", "b/d/é.txt", true),
        ("x.{c,h}", "x.o", false),
        ("[^a].txt", "a.txt", false),
        ("pages/[id].tsx", "pages/[id].tsx", true),
        (r"a\*b/*.c", "a*b/x.c", true),
        (r"a\*b/*.c", "aXb/x.c", false),
        ("{plain}/*", "{plain}/x", true),
    ] {
        assert_eq!(glob(pattern).covers(path.as_bytes()), expected, "{pattern} on {path}");
    }
}

#[test]
fn suffixes() {
    for (pattern, suffix) in
        [("a/*_1.c", "_1.c"), ("**/x", "x"), ("a*/**", ""), ("*.{c,h}", ""), (r"?\*", "*")]
    {
        assert_eq!(glob(pattern).suffix(), suffix.as_bytes(), "{pattern}");
    }
}

#[test]
fn escaped_text_is_a_literal() {
    let name = r"we{i,r}d/[a]*?\!";
    let parsed = glob(&escape(name));
    assert!(parsed.is_literal());
    assert_eq!(parsed.base(), name);
}

#[test]
fn reaches_outputs() {
    for (pattern, path, expected) in [
        ("gen/**/*.c", "gen", Reach::Yes),
        ("gen.d/x/*.c", "gen.d", Reach::Yes),
        ("**/*.c", "gen/a.c", Reach::Yes),
        ("**/*.c", "gen", Reach::IfFolder),
        ("**/*.c", "build/a.o", Reach::No),
        ("out/*/r.json", "out/run.x", Reach::IfFolder),
        ("*.c", "gen", Reach::No),
    ] {
        assert_eq!(glob(pattern).reach(path.as_bytes()), expected, "{pattern} {path}");
    }
    assert_eq!(glob("**/*.c").reach_folder(b"gen.d"), Reach::Yes);
}

#[test]
fn overlaps_other_globs() {
    for (a, b, expected) in [
        ("out/*.o", "out/*.d", Reach::No),
        ("out/**/*.o", "**/*.d", Reach::No),
        ("out/a*", "out/*.d", Reach::Yes),
        ("**/*.c", "gen/*.c", Reach::Yes),
        ("out/**", "out/x/*.c", Reach::Yes),
        ("a/*.c", "b/*.c", Reach::No),
        ("out/run-*", "out/*/r.json", Reach::IfFolder),
    ] {
        assert_eq!(glob(a).overlap(&glob(b)), expected, "{a} and {b}");
        assert_eq!(glob(b).overlap(&glob(a)), expected, "{b} and {a}");
    }
}

fn is_within(inner: &str, outer: &[&str]) -> bool {
    let outer: Vec<Glob> = outer.iter().map(|text| Glob::parse(text).unwrap()).collect();
    Glob::parse(inner).unwrap().is_within(outer.iter())
}

#[test]
fn lies_within_other_globs() {
    for (inner, outer, expected) in [
        ("src/*.ts", &["src/*.ts"][..], true),
        ("src/*.ts", &["src"], true),
        ("src/*.ts", &["**/*.ts"], true),
        ("src/**/*.ts", &["src/*"], true),
        ("src/a*.d.ts", &["src/*.ts"], true),
        ("src", &["src/**"], true),
        ("src/*.{ts,js}", &["src/*.js", "src/*.ts"], true),
        ("{a,b}/*.c", &["a", "b/*.c"], true),
        ("src/*.{ts,js}", &["src/*.ts"], false),
        ("src/**/*.ts", &["src/*.ts"], false),
        ("src/*.ts", &["src/*.d.ts"], false),
        ("src/*.ts", &["src/?.ts"], false),
        ("src", &["src/*.ts"], false),
        ("*.ts", &["src"], false),
    ] {
        assert_eq!(is_within(inner, outer), expected, "{inner} in {outer:?}");
    }
}

#[test]
fn fuzz_what_the_inner_covers_below_its_base_the_outer_does() {
    const PIECES: &[&str] = &["a", "b", "*", "?", "**/", "/", "[ab]", "{a,b*}"];
    let names = ["a", "b", "ab", "ba", "aba"];
    let two = names.iter().flat_map(|a| names.map(|b| format!("{a}/{b}")));
    let three = two.clone().flat_map(|ab| names.map(|c| format!("{ab}/{c}")));
    let paths: Vec<String> = names.map(String::from).into_iter().chain(two).chain(three).collect();
    let text = || crate::fuzz::text_of(PIECES, 4);
    crate::fuzz::check(5000, (text(), text()), |(inner, outer)| {
        let parse = |text| Glob::parse(&crate::graph::paths::normalize(text));
        let (Ok(inner), Ok(outer)) = (parse(&inner), parse(&outer)) else { return };
        if inner.is_within([&outer].into_iter()) {
            // A match may be a file or a folder, so what is asked about lies inside it.
            for path in paths.iter().filter(|path| inner.covers(path.as_bytes())) {
                assert!(outer.covers(format!("{path}/c").as_bytes()), "{path}");
            }
        }
    });
}
