//! Reads a code block's info string (the words after its fence), which says how to test the block.

use std::net::Ipv4Addr;

use crate::program::Program;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// A floodwall configuration, or some tables of one, which is checked but not run.
    Settings,
    /// Rules for `convert`.
    Rules,
    /// Junos configuration. `convert` reads its flow routes, but there is no router to run it on.
    Junos,
    /// The configuration of a program that is started on a host.
    Start(Program, Ipv4Addr),
    /// Something to run on a host, once the programs' sessions are up.
    Run(Action, Ipv4Addr),
    /// Commands that build or install. The scripts that they name must exist.
    Checkout,
    /// Output, a diagram, or a configuration for IOS XR.
    Inert,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Script,
    /// Commands after `$ `, each followed by its output.
    Transcript,
    GoBgpCommands,
    ExaBgpCommands,
    PrometheusSettings,
}

#[derive(Debug)]
pub struct Block {
    /// The block's page and line.
    pub place: String,
    pub kind: Kind,
    pub text: String,
    /// The file that the block is saved as, for later commands to read.
    pub file: Option<String>,
    /// Whether a transcript leaves out lines of output.
    pub is_abridged: bool,
    /// The exit status of a transcript's commands, unless they show an error.
    pub status: i32,
}

impl Block {
    pub fn new(place: String, marks: &str, text: &str) -> Result<Self, String> {
        let fault = |why| format!("{place}: ```{marks}: {why}; see docs/testing.md");
        let (mut host, mut file, mut status, mut is_abridged) = (None, None, 0, false);
        let mut words = Vec::new();
        for mark in marks.split_whitespace() {
            match mark.split_once('=') {
                Some(("on", it)) => host = Some(it.parse().map_err(|_| fault("no address"))?),
                Some(("status", it)) => status = it.parse().map_err(|_| fault("no status"))?,
                Some(("file", it)) => file = Some(it.to_owned()),
                None if mark == "abridged" => is_abridged = true,
                _ => words.push(mark),
            }
        }
        let kind = kind(&words, host).ok_or_else(|| fault("nothing runs such a block"))?;
        if kind == Kind::Inert && text.lines().any(|line| line.starts_with("$ ")) {
            return Err(fault("a command is no output"));
        }
        if matches!(kind, Kind::Run(Action::Transcript, _)) && !text.starts_with("$ ") {
            return Err(fault("it does not begin with a command"));
        }
        Ok(Self {
            place,
            kind,
            text: text.into(),
            file,
            is_abridged,
            status,
        })
    }

    /// Returns the dialect of the block's rules, if it has any.
    pub fn dialect(&self) -> Option<&'static str> {
        let (dialect, sign) = match self.kind {
            Kind::Junos => ("junos", "flow route"),
            Kind::Start(Program::Bird, _) => ("bird", "route flow"),
            Kind::Start(Program::ExaBgp, _) => ("exabgp", "match"),
            Kind::Run(Action::ExaBgpCommands, _) => ("exabgp", ""),
            Kind::Run(Action::GoBgpCommands, _) => ("gobgp", " add "),
            _ => return None,
        };
        self.text.contains(sign).then_some(dialect)
    }
}

/// Returns the kind of a block. Running needs `on=`, so that no author has a command run unawares.
fn kind(words: &[&str], host: Option<Ipv4Addr>) -> Option<Kind> {
    Some(match (words, host) {
        (["toml"], None) => Kind::Settings,
        (["rules" | "json"], None) => Kind::Rules,
        (["junos"], None) => Kind::Junos,
        (["sh", "checkout"], None) => Kind::Checkout,
        (["text" | "iosxr"], None) => Kind::Inert,
        (["toml"], Some(host)) => Kind::Start(Program::Floodwall, host),
        (["toml", "gobgp"], Some(host)) => Kind::Start(Program::GoBgp, host),
        (["bird"], Some(host)) => Kind::Start(Program::Bird, host),
        (["frr"], Some(host)) => Kind::Start(Program::Frr, host),
        (["exabgp"], Some(host)) => Kind::Start(Program::ExaBgp, host),
        (["sh"], Some(host)) => Kind::Run(Action::Script, host),
        (["console"], Some(host)) => Kind::Run(Action::Transcript, host),
        (["sh", "gobgp"], Some(host)) => Kind::Run(Action::GoBgpCommands, host),
        (["exabgp-api"], Some(host)) => Kind::Run(Action::ExaBgpCommands, host),
        (["yaml", "prometheus"], Some(host)) => Kind::Run(Action::PrometheusSettings, host),
        _ => return None,
    })
}

#[test]
fn a_block_that_nothing_would_run_is_a_fault() {
    for marks in ["", "sh", "console", "bird", "ini", "toml of=1", "text"] {
        let block = Block::new(String::new(), marks, "$ floodwall status\n");
        assert!(block.is_err(), "{marks}");
    }
}
