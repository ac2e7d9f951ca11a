//! Tests `neighbor clear`, `disable`, `enable` and `routes` with a real BIRD.

use floodwall_testkit::e2e::{ASN, ensure, eventually};
use floodwall_testkit::host::isolate;
use serde_json::json;

use crate::bird::Bird;
use crate::peering::{self, RuleOriginator, RuleReceiver, expect_imported, expect_text};

const SHOW: &str = "neighbor show 127.0.0.2";

#[test]
fn bird_sees_each_command_as_an_operator_means_it() {
    if !isolate() {
        return;
    }
    let mut bird = Bird::start(ASN, "graceful restart on;");
    let keys = "families = ['ipv4', 'ipv6', 'flow4']\ngraceful-restart = true\ngroups = 'core'";
    let daemon = peering::connect(ASN, keys);
    bird.announce("198.51.100.0/24 unreachable");
    bird.announce("2001:db8:1::/48 unreachable");
    bird.announce("flow4 { dst 192.0.2.1/32; }");
    peering::rule(&daemon, "add", "dst 192.0.2.2 then accept");
    let expect_rules_both_ways = || {
        bird.expect(&["flow4 { dst 192.0.2.2/32; }"]);
        daemon.expect(SHOW, json!({"rules": 1, "routes": 2}));
    };
    expect_rules_both_ways();
    let routes = json!([
        {"family": "ipv4", "prefix": "198.51.100.0/24", "state": "valid", "origin_as": ASN},
        {"family": "ipv6", "prefix": "2001:db8:1::/48"},
    ]);
    daemon.expect("neighbor routes core", routes);

    let updates = || {
        let shown = daemon.json(SHOW);
        ["messages_sent", "messages_received"].map(|key| shown[key]["updates"].as_u64().unwrap())
    };
    let before = updates();
    daemon.text("neighbor clear core --soft");
    eventually(|| {
        let now = updates();
        ensure(
            now[0] > before[0] && now[1] >= before[1] + 3,
            format!("{before:?} {now:?}"),
        )
    });
    peering::assert_never_down(&daemon);

    daemon.text("neighbor clear core --message upgrade");
    expect_text("Administrative reset: \"upgrade\"", || bird.process.log());
    daemon.expect(
        SHOW,
        json!({"times_up": 2, "last_down": {"notification": "6/4"}}),
    );
    expect_rules_both_ways();

    daemon.text_of(&["neighbor", "disable", "core", "--message", "ticket 4711"]);
    expect_text("Received: Administrative shutdown", || bird.session());
    expect_text("ticket 4711", || bird.session());
    bird.expect(&[]);
    peering::rule(&daemon, "del", "dst 192.0.2.2");
    expect_imported(&daemon, &[]);
    peering::rule(&daemon, "add", "dst 192.0.2.2 then accept");

    daemon.text("neighbor enable core");
    expect_rules_both_ways();
    daemon.expect(
        SHOW,
        json!({"times_up": 3, "last_down": {"notification": "6/2"}}),
    );
}
