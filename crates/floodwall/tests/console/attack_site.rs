//! A detector behind the console, and floods on the loopback interface for any number of victims.

use std::fs;
use std::net::UdpSocket;
use std::time::Duration;

use floodwall_detect::{Detector, Group, Mode, Sample, Settings, Threshold};
use floodwall_flowspec::ComponentSet;
use floodwall_syntax::{Vocabulary, parse_prefix};
use floodwall_testkit::e2e::page::Page;
use floodwall_testkit::e2e::{ASN, Daemon, LOOPBACK_FILTER, free_address};
use serde_json::Value;

use crate::site::{NEIGHBOR, Site};
use crate::traffic::Traffic;

/// An address of the customer `acme`.
pub const VICTIM: &str = "127.5.0.1";
/// An address of no customer.
pub const OTHER_VICTIM: &str = "127.5.200.1";
pub const GROUP: &str = "secret-group";
const WATCHED: &str = "127.5.0.0/16";
const GOOD_SENDER: &str = "127.8.0.1";

/// Starts a site whose detector has no baseline. `keys` are more keys of its group, and more tables.
pub fn start(keys: &str) -> Option<Site> {
    Site::start_with(|| {
        format!(
            "{LOOPBACK_FILTER}[blackhole]\nprefixes = ['127.5.0.0/24']\n\
             [[customer]]\nname = 'acme'\nprefixes = ['127.5.0.0/25']\n\
             [[detect]]\nname = '{GROUP}'\nprefixes = ['{WATCHED}']\nthreshold = '300pps'\n{keys}"
        )
    })
}

/// Restarts the daemon with the baseline of ten minutes of [`good_traffic`], learned in no time.
pub fn learn_usual_traffic(site: &mut Site) {
    let group = Group {
        name: GROUP.into(),
        prefixes: vec![parse_prefix(WATCHED).unwrap()],
        mode: Mode::Alert,
        threshold: Threshold::Packets(300.0),
        hold: Duration::from_secs(30),
        max_rules: 200,
        limits_when_unsure: false,
        escalation: None,
    };
    let settings = Settings {
        groups: vec![group],
        components: ComponentSet::BASE,
        has_upstream: false,
    };
    let mut detector = Detector::new(settings, 1, 1);
    let text =
        format!("src {GOOD_SENDER} dst {VICTIM} proto udp sport 50000 dport 5000 length 100");
    let packet = Vocabulary::default().parse_packet(&text).unwrap().packet;
    for step in 0..6000 {
        detector.observe(&Sample {
            time: Duration::from_millis(100) * step,
            packet,
            weight: 10.0,
            is_dropped: false,
            guessed: Default::default(),
        });
    }
    site.daemon.stop();
    let file = site.daemon.path("state/floodwall.baselines");
    fs::write(file, detector.save_baselines()).unwrap();
    site.daemon.restart();
}

/// Gives the site two members: `oslo`, its neighbour, whose table is full, and `rome`, which is dead.
pub fn follow_full_and_dead_members(site: &Site) -> Daemon {
    let (address, port) = (site.daemon.address.ip(), site.daemon.address.port());
    let api = free_address();
    let tables = format!("[api]\nlisten = '{api}'\n[limits]\nrules = 1\n");
    let oslo = Daemon::start_as(2, free_address(), &tables);
    oslo.text("rule add dst 198.18.0.9 then drop");
    let peering = format!(
        "[[neighbor]]\naddress = '{address}'\nport = {port}\nasn = {ASN}\nlocal-address = '{NEIGHBOR}'\n[api]"
    );
    oslo.edit_config("[api]", &peering);
    oslo.text("reload");
    let file = oslo.path("token");
    fs::write(&file, oslo.text("token add fleet --read-only")).unwrap();
    let member = |name, url: &str| {
        format!("[[member]]\nname = '{name}'\nurl = 'http://{url}'\ntoken-file = {file:?}\n")
    };
    let members = member("oslo", &api.to_string()) + &member("rome", "127.0.0.1:1");
    site.daemon.edit_config("[api]", &(members + "[api]"));
    site.daemon.text("reload");
    oslo
}

/// Starts 100 good packets a second to [`VICTIM`].
pub fn good_traffic() -> Traffic {
    let source = UdpSocket::bind((GOOD_SENDER, 50000)).unwrap();
    let sink = UdpSocket::bind((VICTIM, 5000)).unwrap();
    Traffic::start([source].into(), sink, 100, 100)
}

/// Starts 1,500 amplified answers a second, from `port` of 60 servers that only this victim hears from.
pub fn flood(victim: &str, port: u16) -> Traffic {
    let network = victim.split('.').nth(2).unwrap();
    let server = |host| UdpSocket::bind((format!("127.9.{network}.{host}"), port)).unwrap();
    let sink = UdpSocket::bind((victim, 0)).unwrap();
    Traffic::start((1..=60).map(server).collect(), sink, 1500, 468)
}

/// Returns the names of the buttons that act on the attacks of the page.
pub fn attack_buttons(page: &Page) -> Value {
    page.run("return shown('.attack [data-action]').map(nameOf)", &[])
}

/// Asserts that neither the page nor an open dialog is wider than a phone.
#[track_caller]
pub fn expect_to_fit_a_phone(page: &Page) {
    page.resize(360, 740);
    let script = "return shown('html, dialog').every((it) => it.scrollWidth <= it.clientWidth)";
    page.until("the page to fit", || page.run(script, &[]) == true);
    page.resize(1280, 900);
}
