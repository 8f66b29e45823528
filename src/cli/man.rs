//! `weaver man`: prints the man page, which is generated from clap's definition of the command line.

use std::io;

use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::error::CliError;
use super::help::GROUPS;
use super::stdout::print;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver man > ~/.local/share/man/man1/weaver.1")]
pub struct Args {}

impl Args {
    /// `cli` is the definition of all of weaver's commands.
    pub fn run(self, cli: clap::Command) -> Result<(), CliError> {
        let top = Man::new(cli.clone().disable_help_subcommand(true)).manual("weaver manual");
        let mut page = render(|out| top.render_title(out))?;
        for section in
            [Man::render_name_section, Man::render_synopsis_section, Man::render_options_section]
        {
            page += &without_preamble(render(|out| section(&top, out))?);
        }
        for (heading, names) in GROUPS {
            page += &format!(".SH \"{}\"\n", heading.to_uppercase());
            for command in names.iter().filter_map(|name| cli.find_subcommand(name)) {
                page += &subsection(command)?;
            }
        }
        print(page + ".SH \"EXAMPLE AND EXIT CODES\"\n" + &after_help(&cli))
    }
}

fn subsection(command: &clap::Command) -> io::Result<String> {
    let name = format!("weaver {}", command.get_name());
    let mut command = command.clone().bin_name(&name).disable_help_flag(true);
    command.build();
    let (man, mut text) = (Man::new(command.clone()), format!(".SS \"{name}\"\n"));
    for section in
        [Man::render_synopsis_section, Man::render_description_section, Man::render_options_section]
    {
        // A command's own headings would end the section of its group.
        for line in without_preamble(render(|out| section(&man, out))?).lines() {
            text += if line.starts_with(".SH") { ".PP" } else { line };
            text.push('\n');
        }
    }
    Ok(text.replacen(".PP\n", "", 1) + &after_help(&command))
}

/// As it is laid out for `--help`.
fn after_help(command: &clap::Command) -> String {
    let Some(text) = command.get_after_help() else { return String::new() };
    let mut roff = Roff::new();
    roff.control("PP", []).control("nf", []).text([roman(text.to_string())]).control("fi", []);
    without_preamble(roff.render())
}

fn render(write: impl FnOnce(&mut dyn io::Write) -> io::Result<()>) -> io::Result<String> {
    let mut bytes = Vec::new();
    write(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// Each piece begins with the definitions that the page needs only once.
fn without_preamble(piece: String) -> String {
    piece.strip_prefix(&Roff::new().render()).unwrap_or(&piece).to_owned()
}
