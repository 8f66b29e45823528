//! The manual is true: its examples run, its transcripts are what weaver prints, and its reference is complete.

mod examples;
mod recipes;
mod reference;
mod transcripts;

use crate::harness::REPOSITORY;

pub fn text_of(page: &str) -> String {
    std::fs::read_to_string(format!("{REPOSITORY}/{page}")).expect(page)
}

/// The README, and each page of `docs/`.
pub fn pages() -> Vec<String> {
    let docs = std::fs::read_dir(format!("{REPOSITORY}/docs")).unwrap();
    let docs = docs.map(|page| format!("docs/{}", page.unwrap().file_name().display()));
    docs.filter(|page| page.ends_with(".md")).chain(["README.md".into()]).collect()
}

/// The fenced blocks of one language in a page.
pub fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = text_of(page);
    let fenced = text.split("```").skip(1).step_by(2);
    fenced
        .filter_map(|block| block.strip_prefix(&format!("{language}\n")))
        .map(str::to_owned)
        .collect()
}

/// From a heading to the next; with an empty one, a page's opening.
pub fn section(page: &str, heading: &str) -> String {
    let text = text_of(page);
    let mut sections = text.split("\n## ");
    sections.find(|it| it.starts_with(heading)).expect(heading).to_owned()
}
