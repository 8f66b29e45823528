//! Item files as people save them.

use crate::harness::*;

fn project(file: &str, content: impl AsRef<[u8]>, run: &str) -> Project {
    let project = Project::new(&format!(
        "[tasks.b]\nforeach = {{ r = {{ file = '{file}' }} }}\nrun = '{run}'\ncollect = 'out.jsonl'"
    ));
    project.write(file, content);
    project
}

fn collected(file: &str, content: impl AsRef<[u8]>) -> String {
    let project = project(file, content, "true");
    project.run("").ok();
    project.read("out.jsonl")
}

const CSV: &str = "id,note\n007,\"é, \"\"two\"\"\nlines\"\n1.50,\n";

#[test]
fn every_way_of_saving_gives_the_same_items() {
    let lines = "{\"id\": 123456789012345678901234567890, \"x\": [1.50]}\n\"é\"\n";
    for (file, clean) in [("r.csv", CSV), ("r.jsonl", lines), ("r.txt", "007\né x\n")] {
        let expected = collected(file, clean);
        let utf16 = format!("\u{feff}{}", clean.replace('\n', "\r\n"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        for variant in [
            format!("\u{feff}{clean}").into_bytes(),
            utf16,
            clean.replace('\n', "\r\n").into(),
            format!("\n{clean}\n \n").into(),
            clean.trim_end().into(),
        ] {
            assert_eq!(collected(file, &variant), expected, "{file}: {variant:?}");
        }
    }
    let expected = collected("r.csv", CSV);
    assert!(
        expected.contains(r#"{"id":"007","note":"é, \"two\"\nlines"}"#)
            && expected.contains(r#"{"id":"1.50","note":""}"#)
    );
    let separated =
        |delimiter: &str| CSV.replace(',', delimiter).replace(&format!("é{delimiter}"), "é,");
    assert_eq!(collected("r.csv", separated(";")), expected);
    assert_eq!(collected("r.csv", format!("sep=|\n{}", separated("|"))), expected);
    assert_eq!(collected("r.csv", CSV.replace('\n', "\r").replace("\rlines", "\nlines")), expected);
    assert!(collected("r.csv", "sep=,\nid\na;b\nc;d").contains(r#"{"id":"c;d"}"#));
    assert_eq!(collected("r.txt", "5\" disk\na\rb\n").lines().count(), 2);
    assert_eq!(collected("r.tsv", separated("\t")), expected);
    assert_eq!(
        collected("r.json", format!("[{}]", lines.trim().replace('\n', ","))),
        collected("r.jsonl", lines)
    );
    assert!(
        collected("r.jsonl", lines).contains(r#"{"id":123456789012345678901234567890,"x":[1.50]}"#)
    );
}

#[test]
fn what_is_broken_is_refused_with_file_line_and_cause_before_any_item_starts() {
    for (file, content, place, cause) in [
        ("r.csv", &b"id,b\n1,2\n\n3\n"[..], "r.csv:4:", "has 1 cell(s)"),
        ("r.csv", b"id,id\n1,2\n", "r.csv:1:", "repeated in the header"),
        ("r.csv", b"id,b\n1,2\nid,b\n", "r.csv:3:", "header is repeated"),
        ("r.csv", b"Results\nid,b\n1,2\n", "r.csv:2:", "no title above"),
        ("r.csv", b"Results\nid;b\n1;2\n", "r.csv:1:", "no title above"),
        ("r.csv", b"\nResults\nid\tb\n1\t2\n", "r.csv:2:", "no title above"),
        ("r.txt", b"a\0b\nc\n", "r.txt:1:", "NUL bytes"),
        ("r.csv", b"id,,b\n0,1,2\n", "r.csv:1:", "column 2 has no name; name it or remove it"),
        ("r.csv", b"Results,\nid,b\n1,2\n", "r.csv:1:", "no title above"),
        ("r.csv", b"id,b\n1,\"open\n2,3\n", "r.csv:2:", "never closed"),
        ("r.csv", b"id;b,c\n1;2,3\n", "r.csv:1:", "more than one kind of delimiter"),
        ("r.csv", b"id,b\n1,caf\xe9\n", "r.csv:2:", "code page"),
        ("r.jsonl", b"{\"id\": 1}\n{\"di\": 2}\n", "r.jsonl:2:", "`{{r.id}}` is missing"),
        ("r.jsonl", b"{\"id\": 1}\n{\"id\": \n", "r.jsonl:2:", "invalid JSON"),
        ("r.jsonl", b"{\"id\": 1, \"id\": 2}\n", "r.jsonl:1:", "duplicate key"),
        ("r.tsv", b"id\tb\n1\t\"x\n2\t5\"\n", "r.tsv:2:", "join several rows"),
        ("r.json", b"{\"id\": 1}", "r.json:1:", "holds one array"),
    ] {
        project(file, content, "echo {{r.id}}")
            .run("")
            .exits(1)
            .executes(&[])
            .says(place)
            .says(cause)
            .says("1 failed");
    }
}

#[test]
fn a_row_of_empty_cells_is_not_dropped_silently() {
    project("r.csv", "id,b\n1,2\n,\n", "true")
        .run("")
        .ok()
        .says("r.csv:3: skipped 1 row(s) of empty cells");
}
