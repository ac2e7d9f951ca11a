//! Tests session options and capabilities with a real BIRD.

use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, eventually, passive_neighbor};
use floodwall_testkit::host::isolate;
use rustix::process::Signal;

use crate::bird::Bird;
use crate::peering::{
    self, OTHER_ASN, RuleOriginator, RuleReceiver, TRUSTED, expect_imported, expect_text,
};

/// Two rules in floodwall's syntax, and in BIRD's.
const OURS: [&str; 2] = ["dst 192.0.2.1 then accept", "dst 192.0.2.2 then accept"];
const BIRDS: [&str; 2] = ["flow4 { dst 192.0.2.1/32; }", "flow4 { dst 192.0.2.2/32; }"];

fn assert_rules_go_both_ways(daemon: &Daemon, bird: &mut Bird) {
    bird.announce(BIRDS[0]);
    expect_imported(daemon, &OURS[..1]);
    peering::rule(daemon, "add", OURS[1]);
    bird.expect(&BIRDS[1..]);
    peering::assert_never_down(daemon);
}

/// Waits until this TCP drop counter of the kernel rises, and checks that no session came up.
fn assert_no_session(keys: &str, counter: &str) {
    let daemon = Daemon::start(&peering::tables(ASN, "127.0.0.1", keys));
    eventually(|| {
        let table = std::fs::read_to_string("/proc/thread-self/net/netstat").unwrap();
        let mut rows = table.lines().map(|line| line.split(' '));
        let mut counters = rows.next().unwrap().zip(rows.next().unwrap());
        let (_, count) = counters.find(|(name, _)| *name == counter).unwrap();
        (count != "0").then_some(()).ok_or(daemon.log())
    });
    assert_ne!(peering::session(&daemon)["state"], "established");
}

#[test]
fn the_right_md5_key_gives_a_session() {
    if !isolate() {
        return;
    }
    let mut bird = Bird::start(ASN, "password \"open sesame\";");
    let daemon = peering::connect(ASN, "password = 'open sesame'");
    assert_rules_go_both_ways(&daemon, &mut bird);
}

#[test]
fn a_wrong_md5_key_or_none_gives_no_session() {
    if !isolate() {
        return;
    }
    let _bird = Bird::start(ASN, "password \"open sesame\";");
    assert_no_session("password = 'open barley'", "TCPMD5Failure");
    assert_no_session("", "TCPMD5NotFound");
}

#[test]
fn ttl_security_on_both_sides_gives_a_session() {
    if !isolate() {
        return;
    }
    let mut bird = Bird::start(ASN, "ttl security on;");
    let daemon = peering::connect(ASN, "ttl-security = true");
    assert_rules_go_both_ways(&daemon, &mut bird);
}

#[test]
fn ttl_security_shuts_out_a_peer_that_sends_a_low_ttl() {
    if !isolate() {
        return;
    }
    let _bird = Bird::start(ASN, "");
    assert_no_session("ttl-security = true", "TCPMinTTLDrop");
}

#[test]
fn a_peer_that_asks_for_a_refresh_gets_the_rules_again() {
    if !isolate() {
        return;
    }
    let mut bird = Bird::start(ASN, "");
    let daemon = peering::connect(ASN, "");
    peering::rule(&daemon, "add", OURS[0]);
    bird.expect(&BIRDS[..1]);
    // BIRD keeps no copy of what it has filtered out.
    for (import, held) in [("none", &[][..]), ("all", &BIRDS[..1])] {
        bird.import = import;
        bird.configure();
        bird.expect(held);
    }
    peering::assert_never_down(&daemon);
}

#[test]
fn a_peer_that_is_asked_for_a_refresh_sends_its_rules_again() {
    if !isolate() {
        return;
    }
    let mut bird = Bird::start(ASN, "");
    let daemon = peering::connect(ASN, "");
    expect_text("Established", || bird.session());
    BIRDS.iter().for_each(|route| bird.announce(route));
    expect_imported(&daemon, &OURS);
    // The count is the last column of the first channel's row.
    let sent = || -> u32 {
        let session = bird.session();
        let row = session.lines().find(|line| line.contains("Export updates"));
        row.unwrap().rsplit(' ').next().unwrap().parse().unwrap()
    };
    let before = sent();
    daemon.text("neighbor refresh 127.0.0.2");
    eventually(|| (sent() == before + 2).then_some(()).ok_or(bird.session()));
    expect_imported(&daemon, &OURS);
    peering::assert_never_down(&daemon);
}

/// Returns 400 large communities, which take 4,800 octets.
fn many_communities(form: impl Fn(u32) -> String) -> String {
    (0..400).map(form).collect()
}

fn large_rule(plain: &str) -> String {
    plain.to_owned() + &many_communities(|n| format!(" large-community 65000:1:{n}"))
}

#[test]
fn extended_messages_carry_a_rule_of_over_4096_octets_each_way() {
    if !isolate() {
        return;
    }
    let mut bird = Bird::start(ASN, "enable extended messages;");
    let daemon = peering::connect(ASN, "");
    let communities = many_communities(|n| format!("bgp_large_community.add((65000, 1, {n}));\n"));
    bird.announce(&format!("{} {{ {communities} }}", BIRDS[0]));
    expect_imported(&daemon, &[&large_rule(OURS[0])]);
    peering::rule(&daemon, "add", &large_rule(OURS[1]));
    expect_text("(65000, 1, 399)", || bird.details());
    assert_eq!(bird.details().matches("(65000, 1, ").count(), 400);
    peering::assert_never_down(&daemon);
}

#[test]
fn without_extended_messages_such_a_rule_is_withheld() {
    if !isolate() {
        return;
    }
    let bird = Bird::start(ASN, "");
    let daemon = peering::connect(ASN, "");
    peering::rule(&daemon, "add", &large_rule(OURS[0]));
    expect_text("withheld", || daemon.log());
    peering::rule(&daemon, "add", OURS[1]);
    bird.expect(&BIRDS[1..]);
    peering::assert_never_down(&daemon);
}

#[test]
fn a_restarting_peer_keeps_its_rules_until_its_end_of_rib() {
    if !isolate() {
        return;
    }
    let mut bird = Bird::start(ASN, "graceful restart on;");
    let daemon = peering::connect(ASN, "graceful-restart = true");
    BIRDS.iter().for_each(|route| bird.announce(route));
    expect_imported(&daemon, &OURS);
    bird.process.child.kill();
    expect_text("is down", || daemon.log());
    expect_imported(&daemon, &OURS);
    bird.routes.pop();
    bird.recover();
    // Unless it is polled, BIRD waits for seconds before it sends what it has queued.
    expect_text("1 exported", || bird.session());
    expect_imported(&daemon, &OURS[..1]);
}

#[test]
fn a_peer_keeps_our_rules_while_we_restart() {
    if !isolate() {
        return;
    }
    let bird = Bird::start(ASN, "graceful restart on;");
    let source = passive_neighbor(4, ASN);
    let keys = format!("graceful-restart = true\nreflector-client = true\n{source}");
    let mut daemon = peering::connect(ASN, &format!("{keys}graceful-restart = true"));
    let mut source = Neighbor::dial(daemon.address, 4, ASN);
    OURS.iter().for_each(|rule| source.announce(rule));
    bird.expect(&BIRDS);
    daemon.end_with(Signal::TERM);
    expect_text("Neighbor graceful restart active", || bird.session());
    bird.expect(&BIRDS);

    // floodwall's End-of-RIB waits for the source, so BIRD keeps both rules after the session is
    // back.
    daemon.restart();
    expect_text("Established", || bird.session());
    bird.expect(&BIRDS);
    let mut source = Neighbor::dial(daemon.address, 4, ASN);
    source.announce(OURS[0]);
    bird.expect(&BIRDS[..1]);
}

#[test]
fn a_peers_shutdown_message_is_shown() {
    if !isolate() {
        return;
    }
    let bird = Bird::start(ASN, "");
    let daemon = peering::connect(ASN, "");
    bird.command("disable floodwall \"back at five\"");
    expect_text("back at five", || daemon.log());
}

#[test]
fn our_shutdown_message_reaches_the_peer() {
    if !isolate() {
        return;
    }
    let (bird, message) = (Bird::start(ASN, ""), "upgrading");
    let daemon = peering::connect(ASN, "");
    expect_text("Established", || bird.session());
    daemon.text(&format!("stop --message {message}"));
    expect_text(&format!("Message:        {message}"), || bird.session());
}

#[test]
fn four_octet_paths_cross_a_two_octet_session() {
    if !isolate() {
        return;
    }
    let mut bird = Bird::start(OTHER_ASN, "enable as4 off;");
    let source = passive_neighbor(4, ASN);
    let daemon = peering::connect(OTHER_ASN, &format!("{TRUSTED}{source}validation = 'off'"));
    bird.announce(&format!("{} {{ bgp_path.prepend(4200000001); }}", BIRDS[0]));
    expect_imported(&daemon, &OURS[..1]);
    assert_eq!(peering::first_as_path(&daemon), "65001 4200000001");

    let mut source = Neighbor::dial(daemon.address, 4, ASN);
    source.as_path = vec![4_200_000_002, 64500];
    source.announce(OURS[1]);
    expect_text("BGP.as_path: 65000 4200000002 64500\n", || bird.details());
    assert!(bird.session().contains("external multihop\n"), "not AS4");
    peering::assert_never_down(&daemon);
}
