//! The hidden `floodwall manuals`, which writes man pages and completions for a package.

mod markdown;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use super::completions::public_commands;

const SOURCE: &str = concat!("floodwall ", env!("CARGO_PKG_VERSION"));
const MANUAL: &str = "floodwall manual";
const CONFIGURATION_PAGE: &str = "floodwall.toml.5";
const CONFIGURATION: &str = include_str!("../../../../../docs/reference/configuration.md");

#[derive(clap::Args)]
pub struct Args {
    /// Gets `man1`, `man5` and `completions`
    folder: PathBuf,
    /// The date at the foot of each page
    date: String,
}

pub fn run(Args { folder, date }: Args) -> anyhow::Result<()> {
    let create_folder = |name| {
        let path = folder.join(name);
        fs::create_dir_all(&path).with_context(|| format!("cannot make {}", path.display()))?;
        anyhow::Ok(path)
    };
    let mut command = public_commands().disable_help_subcommand(true);
    command.build();
    write_pages(&command, &create_folder("man1")?, &date)?;
    fs::write(
        create_folder("man5")?.join(CONFIGURATION_PAGE),
        configuration_page(&date)?,
    )?;
    let completions = create_folder("completions")?;
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        clap_complete::generate_to(shell, &mut public_commands(), "floodwall", &completions)?;
    }
    Ok(())
}

fn write_pages(command: &Command, folder: &Path, date: &str) -> anyhow::Result<()> {
    let man = (Man::new(command.clone()).date(date).source(SOURCE)).manual(MANUAL);
    let mut page = Vec::new();
    man.render(&mut page)?;
    page.extend(see_also(&man.get_filename()).to_roff().bytes());
    fs::write(folder.join(man.get_filename()), page)?;
    (command.get_subcommands()).try_for_each(|command| write_pages(command, folder, date))
}

fn configuration_page(date: &str) -> anyhow::Result<String> {
    let mut page = Roff::new();
    page.control("TH", ["floodwall.toml", "5", date, SOURCE, MANUAL])
        .control("SH", ["NAME"])
        .text([roman("floodwall.toml - the configuration of floodwall")]);
    markdown::render(CONFIGURATION, &mut page).context("docs/reference/configuration.md")?;
    Ok(page.render() + &see_also(CONFIGURATION_PAGE).to_roff())
}

/// Returns the SEE ALSO section for the page whose file name is `own`.
fn see_also(own: &str) -> Roff {
    let others = ["floodwall.1", CONFIGURATION_PAGE].into_iter();
    let mut words: Vec<_> = (others.filter(|file| *file != own))
        .filter_map(|file| file.rsplit_once('.'))
        .flat_map(|(name, section)| [bold(name), roman(format!("({section}), "))])
        .collect();
    words.push(roman("and the manual in /usr/share/doc/floodwall."));
    let mut section = Roff::new();
    section.control("SH", ["SEE ALSO"]).text(words);
    section
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::cli::CommandLine;

    #[test]
    fn every_public_command_has_a_page_and_completions() {
        let folder = tempfile::tempdir().unwrap();
        let (path, date) = (folder.path().into(), "2026-01-01".into());
        run(Args { folder: path, date }).unwrap();
        let read = |name: &str| fs::read_to_string(folder.path().join(name));
        for command in CommandLine::command().get_subcommands() {
            let name = command.get_name();
            let page = read(&format!("man1/floodwall-{name}.1"));
            assert_eq!(page.is_ok(), !command.is_hide_set(), "{name}");
        }
        let page = read("man1/floodwall-rule-add.1").unwrap();
        assert!(page.contains(r"\-\-dry\-run") && page.contains(r"\-\-socket"));
        for file in ["floodwall.bash", "floodwall.fish", "_floodwall"] {
            let script = read(&format!("completions/{file}")).unwrap();
            assert!(script.contains("dry-run") && !script.contains("manuals"));
        }
        let page = read("man5/floodwall.toml.5").unwrap();
        assert!(page.contains(".TP\n\\fBlinger\\fR (default: "), "{page}");
    }
}
