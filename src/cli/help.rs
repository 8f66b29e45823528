//! The commands by purpose, for `weaver --help` and the man page. clap has one heading for them all.

use std::fmt::Write;

pub const GROUPS: [(&str, &[&str]); 5] = [
    ("Run tasks", &["run", "watch", "ninja"]),
    ("Go on after a failure", &["status", "resume", "retry", "invalidate", "abort"]),
    ("Find out what happened", &["explain", "logs", "runs", "report"]),
    ("Write a graph", &["init", "validate", "list", "graph", "audit", "schema", "hash"]),
    ("Maintain and set up", &["clean", "gc", "fsck", "completions", "man"]),
];

pub fn with_grouped_commands(cli: clap::Command) -> clap::Command {
    let (header, literal) = (*cli.get_styles().get_header(), *cli.get_styles().get_literal());
    let mut template = String::from("{about-with-newline}\n{usage-heading} {usage}\n");
    for (heading, names) in GROUPS {
        let _ = writeln!(template, "\n{header}{heading}:{header:#}");
        for command in names.iter().filter_map(|name| cli.find_subcommand(name)) {
            let (name, about) =
                (command.get_name(), command.get_about().cloned().unwrap_or_default());
            let _ = writeln!(template, "  {literal}{name:12}{literal:#} {about}");
        }
    }
    let _ = write!(
        template,
        "\n{header}Options of every command:{header:#}\n{{options}}{{after-help}}"
    );
    cli.help_template(template)
}
