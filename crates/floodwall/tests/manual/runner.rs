//! Runs a page's code blocks, from first to last.

use std::collections::BTreeMap;
use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;

use floodwall_testkit::e2e::{capture, eventually, floodwall};
use floodwall_testkit::host::{ip, isolate};
use serde_json::Value;
use tempfile::TempDir;

use crate::block::{Block, BlockAction, BlockKind};
use crate::host::{BRIDGE, Host};
use crate::page::{Page, ROOT};
use crate::program::{Program, RunningProgram};
use crate::{fastnetmon, transcript};

/// The required top-level keys, for a block that has only tables.
const TOP_LEVEL_KEYS: &str = "asn = 65000\nrouter-id = '192.0.2.1'\n";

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
struct HostProgram {
    program: Program,
    address: Ipv4Addr,
    config: String,
    location: String,
    running: Option<RunningProgram>,
}

pub struct PageRunner {
    programs: Vec<HostProgram>,
    hosts: BTreeMap<Ipv4Addr, Host>,
    /// The working folder of all hosts.
    folder: TempDir,
}

impl PageRunner {
    /// Runs the page in a new network namespace, and panics at the first block that fails.
    pub fn run(page: &Page) {
        assert!(isolate());
        ip(&format!("link add {BRIDGE} up type bridge"));
        let mut runner = Self {
            programs: Vec::new(),
            hosts: BTreeMap::new(),
            folder: TempDir::new().unwrap(),
        };
        runner.write_assumed_files();
        for block in page.blocks.iter().flatten() {
            runner.run_block(block);
        }
        runner.start_programs();
    }

    fn write_assumed_files(&self) {
        let alerts = fs::read(format!("{ROOT}/contrib/alerts.yml")).unwrap();
        let flood = capture::udp_to_victim(10_000, |number| match number % 20 {
            0 => (2000, 76),
            _ => (123, 468),
        });
        self.write("alerts.yml", alerts);
        self.write("customer.key", "key\n");
        self.write("host1.token", "fw_replaced\n");
        self.write("attack.pcap", flood);
        // These two hold one packet in 100, over 100 seconds and over 2.
        self.write("quiet.pcap", capture::udp_to_victim(10, |_| (2000, 76)));
        self.write("flood.pcap", capture::udp_to_victim(500, |_| (123, 468)));
        self.write("usual.pcap", capture::normal_traffic());
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.folder.path().join(name), content).unwrap();
    }

    fn run_block(&mut self, block: &Block) {
        if let Some(name) = &block.file {
            self.write(name, &block.text);
        }
        if let Some(dialect) = block.dialect() {
            self.run_offline(block, &block.text, &["convert", "--from", dialect]);
        }
        match block.kind {
            BlockKind::Config => {
                // A block that begins with a table is only a part of a file.
                let head = if block.text.starts_with('[') {
                    TOP_LEVEL_KEYS
                } else {
                    ""
                };
                let config = format!("{head}{}", block.text);
                self.run_offline(block, &config, &["run", "--check", "-c"]);
            }
            BlockKind::Rules => self.run_offline(block, &block.text, &["convert"]),
            BlockKind::Start(program, address) => {
                self.add_program(program, address, &block.text, block)
            }
            BlockKind::Run(action, address) => self.run_action(action, address, block),
            BlockKind::Checkout => {
                let words = block.text.split_whitespace();
                for script in words.filter(|word| word.starts_with("scripts/")) {
                    let exists = Path::new(ROOT).join(script).is_file();
                    assert!(exists, "{}: there is no {script}", block.location);
                }
            }
            BlockKind::Junos | BlockKind::Unchecked => {}
        }
    }

    /// Runs a command that needs no daemon, with `text` as its file argument.
    fn run_offline(&self, block: &Block, text: &str, words: &[&str]) {
        self.write("example", text);
        let mut command = floodwall(&self.folder.path().join("no-socket"));
        command.args(words).arg("example").current_dir(&self.folder);
        let output = command.output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{}: {errors}", block.location);
    }

    /// Puts a program on a host. A host has floodwall and at most one other program, and replacing
    /// either restarts the programs on all hosts.
    fn add_program(&mut self, program: Program, address: Ipv4Addr, config: &str, block: &Block) {
        let is_floodwall = program == Program::Floodwall;
        let is_replaced = |hosted: &HostProgram| {
            hosted.address == address && (hosted.program == Program::Floodwall) == is_floodwall
        };
        let old = self.programs.iter().find(|it| is_replaced(it));
        let old_config = old.map(|it| it.config.clone());
        if old_config.is_some() {
            self.start_programs();
            for hosted in self.programs.iter_mut().rev() {
                let running = hosted.running.take().unwrap();
                running.stop(&self.hosts[&hosted.address]);
            }
            self.programs.retain(|hosted| !is_replaced(hosted));
        }
        let host =
            (self.hosts.entry(address)).or_insert_with(|| Host::new(address, self.folder.path()));
        let config = match program {
            // A block that begins with a table is added to the host's file.
            Program::Floodwall if config.starts_with('[') => old_config.unwrap() + config,
            Program::Floodwall => format!("state-dir = 'state-{address}'\n{config}"),
            Program::FastNetMon => fastnetmon::prepare(host, config),
            _ => config.into(),
        };
        self.programs.push(HostProgram {
            program,
            address,
            config,
            location: block.location.clone(),
            running: None,
        });
    }

    /// Starts the programs that are not running, and waits for the sessions between the page's
    /// hosts.
    fn start_programs(&mut self) {
        // floodwall opens the connections, so it starts last.
        (self.programs).sort_by_key(|hosted| hosted.program == Program::Floodwall);
        for hosted in self
            .programs
            .iter_mut()
            .filter(|hosted| hosted.running.is_none())
        {
            let host = &self.hosts[&hosted.address];
            let running =
                RunningProgram::start(hosted.program, &hosted.config, host, &hosted.location);
            hosted.running = Some(running);
        }
        for hosted in (self.programs.iter()).filter(|hosted| hosted.program == Program::Floodwall) {
            eventually(|| {
                let (_, printed) =
                    self.hosts[&hosted.address].run("floodwall neighbor list --json");
                let neighbors: Vec<Value> = serde_json::from_str(&printed).expect(&printed);
                let down = neighbors.iter().find(|it| self.is_awaited(it));
                down.map_or(Ok(()), |it| Err(format!("{}: {it}", hosted.location)))
            });
        }
    }

    fn is_awaited(&self, neighbor: &Value) -> bool {
        let address = neighbor["address"].as_str().unwrap().parse();
        let is_up = neighbor["state"] == "established" && neighbor["families"][0].is_string();
        address.is_ok_and(|address| self.hosts.contains_key(&address)) && !is_up
    }

    fn run_action(&mut self, action: BlockAction, address: Ipv4Addr, block: &Block) {
        let (program, config) = match action {
            BlockAction::GoBgpCommands => (Program::GoBgp, PLAIN_GOBGP.into()),
            BlockAction::ExaBgpCommands => (Program::ExaBgp, self.script_exabgp(block)),
            _ => (
                Program::Floodwall,
                format!("{TOP_LEVEL_KEYS}{PLAIN_FLOODWALL}"),
            ),
        };
        let is_there =
            |hosted: &HostProgram| (hosted.program, hosted.address) == (program, address);
        let is_for_bird = block.text.starts_with("$ birdc");
        let is_missing = !is_for_bird && !self.programs.iter().any(is_there);
        if action == BlockAction::ExaBgpCommands || is_missing {
            self.add_program(program, address, &config, block);
        }
        self.start_programs();
        let host = &self.hosts[&address];
        let succeed = |script: &str| {
            let (status, printed) = host.run(script);
            assert_eq!(status, Some(0), "{}: {printed}", block.location);
        };
        match action {
            BlockAction::Script | BlockAction::GoBgpCommands => succeed(&block.text),
            BlockAction::Transcript => transcript::check(block, host),
            BlockAction::PrometheusConfig => {
                self.write("prometheus.yml", &block.text);
                succeed("promtool check config prometheus.yml");
            }
            BlockAction::ExaBgpCommands => eventually(|| {
                let (_, answers) = host.run("cat answers");
                let is_done = answers == "done\n".repeat(block.text.lines().count());
                let message = format!("{}: ExaBGP answered {answers:?}", block.location);
                is_done.then_some(()).ok_or(message)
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
