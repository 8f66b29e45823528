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
        ("r.jsonl", b"{\"id\": 1}\n{\"id\": NaN}\n", "r.jsonl:2:", "JSON has no `NaN`"),
        ("r.jsonl", b"# made by x\n{\"id\": 1}\n", "r.jsonl:1:", "JSON has no comments"),
        ("r.jsonl", b"{\"id\": \"a#b\"} // one\n", "r.jsonl:1:", "JSON has no comments"),
        ("r.jsonl", b"{'id': 1}\n", "r.jsonl:1:", "a Python value"),
        ("r.jsonl", b"{\n\"id\": 1\n}\n", "r.jsonl:1:", "whole on one line"),
        (
            "r.jsonl",
            b"[\n{\"id\": 1},\n{\"id\": -Infinity}\n]",
            "r.jsonl:3:",
            "JSON has no `Infinity`",
        ),
        ("r.json", "[\n{\"id\":\u{a0}1}]".as_bytes(), "r.json:2:", "a no-break space"),
        ("r.csv", b"id,b\n1,caf\xe9\n", "r.csv:2:", "encoding = \"windows-1252\""),
        ("r.csv", b"ID,Id\n1,2\n", "r.csv:2:", "`{{r.id}}` is missing"),
        ("r.csv", b",id,index\nx,1,2\n", "r.csv:1:", "called `index` already"),
        ("r.tsv", b"id\tb\n1\t2\t\n3\t4\t\n", "r.tsv:2:", "has 3 cell(s)"),
        ("r.tsv", b"Results\nid\tb\n1\t2\n", "r.tsv:2:", "no title above"),
        ("r.csv", b"id,b\n1\n\nid,b\n3,4\n", "r.csv:2:", "has 1 cell(s)"),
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

/// The items of a file, for a batch that names a column and for one that names none.
#[track_caller]
fn items(file: &str, content: &str) -> (Vec<Value>, Ran) {
    let [(named, ran), (unnamed, _)] = ["echo {{r.sample}}", "true"].map(|run| {
        let project = project(file, content, run);
        let ran = project.run("").ok();
        (
            Vec::from_iter(project.lines("out.jsonl").iter().map(|line| line["item"]["r"].clone())),
            ran,
        )
    });
    assert_eq!(named, unnamed, "{content}");
    (named, ran)
}

fn samples() -> Vec<Value> {
    vec![json!({"sample": "a", "dose": "1"}), json!({"sample": "b", "dose": "2"})]
}

#[test]
fn row_numbers_from_pandas_and_r_are_no_part_of_an_item() {
    for (file, content) in [
        ("r.csv", ",sample,dose\n0,a,1\n1,b,2\n"),
        ("r.csv", ",sample,dose\n17,a,1\n4,b,2\n"),
        ("r.csv", "\"\",\"sample\",\"dose\"\n\"1\",\"a\",1\n\"2\",\"b\",2\n"),
        ("r.csv", "\"\";\"sample\";\"dose\"\n\"1\";\"a\";1\n\"2\";\"b\";2\n"),
        ("r.tsv", "\"sample\"\t\"dose\"\n\"1\"\t\"a\"\t1\n\"2\"\t\"b\"\t2\n"),
        ("r.tsv", "\tsample\tdose\n0\ta\t1\n1\tb\t2\n"),
    ] {
        assert_eq!(items(file, content).0, samples(), "{content}");
    }
    let project = project("r.csv", ",sample\n0,a\n1,b\n", "true");
    project.run("").ok();
    project
        .write("r.csv", ",sample\n0,new\n1,a\n2,b\n")
        .run("")
        .ok()
        .says("1 executed, 2 up to date");
}

#[test]
fn other_row_names_are_the_field_index() {
    for (file, content) in [("r.csv", ",sample\n007,a\n"), ("r.tsv", "sample\tdose\n007\ta\t1\n")] {
        assert_eq!(items(file, content).0[0]["index"], "007");
    }
    project("r.csv", ",sample\n1042,a\n", "echo id {{r.index}} >&2").run("").ok().says("id 1042");
}

#[test]
fn comments_a_title_and_notes_above_the_header_are_skipped_with_a_note() {
    for (file, above, delimiter) in [
        ("r.csv", "# made by export.py\n# on Monday, at noon, \"sharp\n", ","),
        ("r.csv", "# made by export.py\n\n", ";"),
        ("r.csv", "Dose study\n\nMeasured twice\n\n", ","),
        ("r.csv", "Dose study,\nSecond try,\n,\n", ","),
        ("r.csv", ",Dose study\n,\n", ","),
        ("r.csv", "sep=|\nDose study\n\n", "|"),
        ("r.tsv", "##format=1\n##source=x\n", "\t"),
    ] {
        let (found, ran) =
            items(file, &format!("{above}{}", "sample,dose\na,1\nb,2\n".replace(',', delimiter)));
        assert_eq!(found, samples(), "{above}");
        ran.says(&format!(
            "note: {file}:{}: took this line for the header",
            above.lines().count() + 1
        ));
    }
    // The last comment is the header here, or the first rows would be lost.
    for content in ["##format=1\n#name,place\nx,y\nz,w\n", "name,place\nx\n\ny,z\nv,w\n"] {
        project("r.csv", content, "true").run("").exits(1).executes(&[]);
    }
}

#[test]
fn a_column_is_found_in_another_case_if_no_other_matches() {
    for content in ["SAMPLE,dose\nright,1\n", "SAMPLE,sample\nwrong,right\n"] {
        let project = project("r.csv", content, "echo {{r.sample}}");
        project.run("").ok();
        assert_eq!(project.lines("out.jsonl")[0]["output"], "right");
    }
}

#[test]
fn the_encoding_of_an_axis_reads_a_legacy_code_page() {
    let project = project("r.csv", b"sample\ncaf\xe9 \x80\n", "echo {{r.sample}}");
    project.edit("weaver.toml", "'r.csv'", "'r.csv', encoding = 'windows-1252'").run("").ok();
    assert_eq!(project.lines("out.jsonl")[0]["output"], "café €");
    project.write("r.csv", "\u{feff}sample\ncafé €\n").run("").ok().executes(&[]);
    project.write("r.csv", "sample\ncafé €\n").run("").exits(1).says("this is UTF-8");
}

#[test]
fn one_array_over_many_lines_is_read_from_a_jsonl_file() {
    let lines = collected("r.jsonl", "{\"id\": 1}\n[2]\n");
    assert_eq!(collected("r.jsonl", "[\n  {\n    \"id\": 1\n  },\n  [2]\n]\n"), lines);
    assert_eq!(collected("r.jsonl", "[1, 2]\n").lines().count(), 1);
}
