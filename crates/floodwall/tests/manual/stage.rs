//! Runs a page's code blocks, from first to last.

use std::collections::BTreeMap;
use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;

use floodwall_testkit::host::{ip, isolate};
use serde_json::Value;
use tempfile::TempDir;

use crate::block::{Action, Block, Kind};
use crate::host::{BRIDGE, Host};
use crate::page::{Page, ROOT};
use crate::program::{Program, Running};
use crate::support::daemon::floodwall;
use crate::support::{capture, eventually};
use crate::transcript;

/// The required top-level keys, for a block that has only tables.
const HEAD: &str = "asn = 65000\nrouter-id = '192.0.2.1'\n";

/// The configuration of floodwall on a host where the page runs commands but starts none.
const PLAIN_FLOODWALL: &str = "[[interface]]\nname = 'eth0'\n[api]\nlisten = '127.0.0.1:8179'\n";

/// The same for GoBGP.
const PLAIN_GOBGP: &str = "[global.config]\nas = 65000\nrouter-id = '192.0.2.2'\n\
    [[neighbors]]\nconfig = { neighbor-address = '127.0.0.2', peer-as = 65000 }\n\
    transport.config.passive-mode = true\nafi-safis = [\
    { config.afi-safi-name = 'ipv4-flowspec' }, { config.afi-safi-name = 'ipv6-flowspec' },\
    { config.afi-safi-name = 'l3vpn-ipv4-flowspec' }, { config.afi-safi-name = 'l3vpn-ipv6-flowspec' }]\n";

/// An ExaBGP that runs `{folder}/commands`, and writes its replies to `{folder}/answers`.
const SCRIPTED_EXABGP: &str = "process page { run /bin/sh {folder}/relay; encoder text; }\n\
    neighbor 127.0.0.2 { router-id 192.0.2.2; local-address 127.0.0.1; local-as 65000; peer-as 65000;\n\
    passive true; api { processes [ page ]; } }\n";

/// A program that the page puts on a host.
struct Part {
    program: Program,
    address: Ipv4Addr,
    config: String,
    place: String,
    running: Option<Running>,
}

pub struct Stage {
    parts: Vec<Part>,
    hosts: BTreeMap<Ipv4Addr, Host>,
    /// The working folder of all hosts.
    folder: TempDir,
}

impl Stage {
    /// Runs the page in a new network namespace, and panics at the first block that fails.
    pub fn play(page: &Page) {
        assert!(isolate());
        ip(&format!("link add {BRIDGE} up type bridge"));
        let mut stage = Self {
            parts: Vec::new(),
            hosts: BTreeMap::new(),
            folder: TempDir::new().unwrap(),
        };
        stage.write_what_pages_take_for_granted();
        for block in page.blocks.iter().flatten() {
            stage.take(block);
        }
        stage.start_parts();
    }

    fn write_what_pages_take_for_granted(&self) {
        let alerts = fs::read(format!("{ROOT}/contrib/alerts.yml")).unwrap();
        let flood = capture::to_victim(10_000, |number| match number % 20 {
            0 => (2000, 76),
            _ => (123, 468),
        });
        self.write("alerts.yml", alerts);
        self.write("customer.key", "key\n");
        self.write("attack.pcap", flood);
        self.write("usual.pcap", capture::usual());
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.folder.path().join(name), content).unwrap();
    }

    fn take(&mut self, block: &Block) {
        if let Some(name) = &block.file {
            self.write(name, &block.text);
        }
        if let Some(dialect) = block.dialect() {
            self.offline(block, &block.text, &["convert", "--from", dialect]);
        }
        match block.kind {
            Kind::Settings => {
                // A block that begins with a table is only a part of a file.
                let head = if block.text.starts_with('[') {
                    HEAD
                } else {
                    ""
                };
                let config = format!("{head}{}", block.text);
                self.offline(block, &config, &["run", "--check", "-c"]);
            }
            Kind::Rules => self.offline(block, &block.text, &["convert"]),
            Kind::Start(program, address) => self.cast(program, address, &block.text, block),
            Kind::Run(action, address) => self.act(action, address, block),
            Kind::Checkout => {
                let words = block.text.split_whitespace();
                for script in words.filter(|word| word.starts_with("scripts/")) {
                    let exists = Path::new(ROOT).join(script).is_file();
                    assert!(exists, "{}: there is no {script}", block.place);
                }
            }
            Kind::Junos | Kind::Inert => {}
        }
    }

    /// Runs a command that needs no daemon, with `text` as its file argument.
    fn offline(&self, block: &Block, text: &str, words: &[&str]) {
        self.write("example", text);
        let mut command = floodwall(&self.folder.path().join("no-socket"));
        command.args(words).arg("example").current_dir(&self.folder);
        let output = command.output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{}: {errors}", block.place);
    }

    /// Puts a program on a host. A host has floodwall and at most one other program, and replacing
    /// either restarts the programs on all hosts.
    fn cast(&mut self, program: Program, address: Ipv4Addr, config: &str, block: &Block) {
        let is_ours = program == Program::Floodwall;
        let is_replaced = |part: &Part| {
            part.address == address && (part.program == Program::Floodwall) == is_ours
        };
        if self.parts.iter().any(is_replaced) {
            self.start_parts();
            for part in self.parts.iter_mut().rev() {
                let running = part.running.take().unwrap();
                running.stop(&self.hosts[&part.address]);
            }
            self.parts.retain(|part| !is_replaced(part));
        }
        let config = match is_ours {
            true => format!("state-dir = 'state-{address}'\n{config}"),
            false => config.into(),
        };
        self.parts.push(Part {
            program,
            address,
            config,
            place: block.place.clone(),
            running: None,
        });
        (self.hosts.entry(address)).or_insert_with(|| Host::new(address, self.folder.path()));
    }

    /// Starts the programs that are not running, and waits for the sessions between the page's
    /// hosts.
    fn start_parts(&mut self) {
        // floodwall opens the connections, so it starts last.
        (self.parts).sort_by_key(|part| part.program == Program::Floodwall);
        for part in self.parts.iter_mut().filter(|part| part.running.is_none()) {
            let host = &self.hosts[&part.address];
            let running = Running::start(part.program, &part.config, host, &part.place);
            part.running = Some(running);
        }
        for part in (self.parts.iter()).filter(|part| part.program == Program::Floodwall) {
            eventually(|| {
                let (_, printed) = self.hosts[&part.address].run("floodwall neighbor list --json");
                let neighbors: Vec<Value> = serde_json::from_str(&printed).expect(&printed);
                let down = neighbors.iter().find(|it| self.is_wanting(it));
                down.map_or(Ok(()), |it| Err(format!("{}: {it}", part.place)))
            });
        }
    }

    fn is_wanting(&self, neighbor: &Value) -> bool {
        let address = neighbor["address"].as_str().unwrap().parse();
        let is_up = neighbor["state"] == "established" && neighbor["families"][0].is_string();
        address.is_ok_and(|address| self.hosts.contains_key(&address)) && !is_up
    }

    fn act(&mut self, action: Action, address: Ipv4Addr, block: &Block) {
        let (program, config) = match action {
            Action::GoBgpCommands => (Program::GoBgp, PLAIN_GOBGP.into()),
            Action::ExaBgpCommands => (Program::ExaBgp, self.script_exabgp(block)),
            _ => (Program::Floodwall, format!("{HEAD}{PLAIN_FLOODWALL}")),
        };
        let is_there = |part: &Part| (part.program, part.address) == (program, address);
        if action == Action::ExaBgpCommands || !self.parts.iter().any(is_there) {
            self.cast(program, address, &config, block);
        }
        self.start_parts();
        let host = &self.hosts[&address];
        let succeed = |script: &str| {
            let (status, printed) = host.run(script);
            assert_eq!(status, Some(0), "{}: {printed}", block.place);
        };
        match action {
            Action::Script | Action::GoBgpCommands => succeed(&block.text),
            Action::Transcript => transcript::follow(block, host),
            Action::PrometheusSettings => {
                self.write("prometheus.yml", &block.text);
                succeed("promtool check config prometheus.yml");
            }
            Action::ExaBgpCommands => eventually(|| {
                let (_, answers) = host.run("cat answers");
                let is_done = answers == "done\n".repeat(block.text.lines().count());
                let complaint = format!("{}: ExaBGP answered {answers:?}", block.place);
                is_done.then_some(()).ok_or(complaint)
            }),
        }
    }

    /// Returns the configuration of an ExaBGP that is given the block's commands.
    fn script_exabgp(&self, block: &Block) -> String {
        let folder = self.folder.path().to_str().unwrap();
        self.write("commands", &block.text);
        // ExaBGP treats a script that closes its output as dead, so descriptor 3 keeps it open.
        let relay = format!("cd {folder}; cat commands; cat 3>&1 >answers");
        self.write("relay", relay);
        SCRIPTED_EXABGP.replace("{folder}", folder)
    }
}
