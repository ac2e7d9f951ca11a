//! Tests local rules on a veth. A command returns only once the kernel is updated, so no test
//! waits.

use floodwall_testkit::e2e::{Daemon, VETH_FILTER, Veth};

#[test]
fn the_kernel_has_each_change_when_its_command_returns() {
    const PACKET: [&str; 1] = ["192.0.2.1"];
    let Some(veth) = Veth::isolated() else { return };
    let daemon = Daemon::start(VETH_FILTER);
    daemon.text("rule add dst 192.0.2.1 then drop");
    veth.expect(&PACKET, &["192.0.2.2"]);
    daemon.text("rule del dst 192.0.2.1");
    veth.expect(&[], &PACKET);

    daemon.rewrite(&format!("{VETH_FILTER}[guard]\nallow-broad = true"));
    daemon.text("reload");
    daemon.text("rule add proto udp then drop");
    veth.expect(&PACKET, &[]);
    daemon.rewrite(VETH_FILTER);
    daemon.text("reload");
    veth.expect(&[], &PACKET);
}

#[test]
fn a_rule_that_the_filter_cannot_take_is_stored_with_a_warning() {
    let Some(veth) = Veth::isolated() else { return };
    let daemon = Daemon::start(VETH_FILTER);
    let output = daemon.command("rule add rd 65000:1 dst 192.0.2.1 then drop");
    let [printed, warned] =
        [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(
        output.status.success() && printed.contains("(unenforced)"),
        "{output:?}"
    );
    assert!(warned.starts_with("warning: the rule is not enforced here: it is a VPN rule"));
    veth.expect(&[], &["192.0.2.1"]);
}
