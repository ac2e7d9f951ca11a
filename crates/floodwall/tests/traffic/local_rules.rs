//! Tests local rules on a veth. A command returns only once the kernel is updated, so no test
//! waits.

use crate::support::daemon::Daemon;
use crate::wire::{FILTERED, Wire};

#[test]
fn the_kernel_has_each_change_when_its_command_returns() {
    const PACKET: [&str; 1] = ["192.0.2.1"];
    let Some(wire) = Wire::isolated() else { return };
    let daemon = Daemon::start(FILTERED);
    daemon.text("rule add dst 192.0.2.1 then drop");
    wire.expect(&PACKET, &["192.0.2.2"]);
    daemon.text("rule del dst 192.0.2.1");
    wire.expect(&[], &PACKET);

    daemon.rewrite(&format!("{FILTERED}[guard]\nallow-broad = true"));
    daemon.text("reload");
    daemon.text("rule add proto udp then drop");
    wire.expect(&PACKET, &[]);
    daemon.rewrite(FILTERED);
    daemon.text("reload");
    wire.expect(&[], &PACKET);
}

#[test]
fn a_rule_that_the_filter_cannot_take_is_stored_with_a_warning() {
    let Some(wire) = Wire::isolated() else { return };
    let daemon = Daemon::start(FILTERED);
    let output = daemon.command("rule add rd 65000:1 dst 192.0.2.1 then drop");
    let [said, warned] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(
        output.status.success() && said.contains("(unenforced)"),
        "{output:?}"
    );
    assert!(warned.starts_with("warning: the rule is not enforced here: it is a VPN rule"));
    wire.expect(&[], &["192.0.2.1"]);
}
