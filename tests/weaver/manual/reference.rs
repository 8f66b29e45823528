//! The reference has every field, command and option, the man page is current, and every link leads somewhere.

use std::collections::BTreeSet;
use std::path::Path;

use regex::Regex;

use super::{pages, text_of};
use crate::harness::*;
use crate::inspect::commands_in;

#[test]
fn every_field_is_in_a_table() {
    let schema = Project::empty().weaver("schema").ok().json();
    let page = text_of("docs/graph.md");
    let first_cells = page.lines().filter_map(|line| line.strip_prefix("| ")?.split(" | ").next());
    let cells = String::from_iter(first_cells);
    for table in [&schema, &schema["definitions"]["Task"]] {
        let fields = table["properties"].as_object().unwrap().keys();
        // `name` is the key of a task, or in a list a field of it.
        let missing = fields.filter(|it| *it != "name" && !cells.contains(&format!("`{it}`")));
        assert_eq!(Vec::from_iter(missing), [""; 0]);
    }
}

#[test]
fn every_command_and_option_is_listed() {
    let (project, page) = (Project::empty(), text_of("docs/commands.md"));
    let option = Regex::new("--[a-z][a-z-]*").unwrap();
    let options_in =
        |text: &str| BTreeSet::from_iter(option.find_iter(text).map(|it| it.as_str().to_owned()));
    let help = project.weaver("--help").ok().stdout;
    for command in commands_in(&help) {
        let is_listed = [' ', '`'].iter().any(|end| page.contains(&format!("\n| `{command}{end}")));
        assert!(is_listed, "{command}");
        let own = options_in(&project.weaver(&format!("help {command}")).ok().stdout);
        assert_eq!(&own - &options_in(&page), BTreeSet::new(), "{command}");
    }
}

#[test]
fn the_man_page_is_current_and_has_every_command() {
    let project = Project::empty();
    let page = project.weaver("man").ok().stdout;
    assert!(page == text_of("docs/weaver.1"), "run `cargo run -- man > docs/weaver.1`");
    for command in commands_in(&project.weaver("--help").ok().stdout) {
        assert!(page.contains(&format!(".SS \"weaver {command}\"\n")), "{command}");
    }
}

#[test]
fn every_link_leads_to_a_page_and_a_heading_and_the_readme_links_every_page() {
    let link = Regex::new(r"\]\(([^)#:]*)(?:#([^)]*))?\)").unwrap();
    let anchor_of = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|it: char| !it.is_alphanumeric() && it != '-', "")
    };
    for page in pages() {
        assert!(
            page == "README.md" || text_of("README.md").contains(&format!("]({page})")),
            "{page}"
        );
        for found in link.captures_iter(&text_of(&page)) {
            let path = if found[1].is_empty() {
                page.clone().into()
            } else {
                Path::new(&page).with_file_name(&found[1])
            };
            assert!(Path::new(REPOSITORY).join(&path).exists(), "{page}: {}", &found[0]);
            if let Some(anchor) = found.get(2) {
                let text = text_of(path.to_str().unwrap());
                let mut headings = text.lines().filter(|line| line.starts_with('#'));
                assert!(
                    headings.any(|it| anchor_of(it) == anchor.as_str()),
                    "{page}: {}",
                    &found[0]
                );
            }
        }
    }
}
