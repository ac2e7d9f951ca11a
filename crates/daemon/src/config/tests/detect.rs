use std::time::Duration;

use floodwall_detect::{Mode, Threshold};
use floodwall_flowspec::ComponentSet;

use super::*;

const GROUP: &str = "H[[detect]]\nname = 'a'\nprefixes = ['198.51.100.0/24']\n";

#[test]
fn a_group_only_alerts_unless_asked() {
    let settings = parse(GROUP).unwrap().detector_settings();
    let group = &settings.groups[0];
    assert_eq!((group.mode, group.limits_when_unsure), (Mode::Alert, false));
    assert_eq!(group.threshold, Threshold::Packets(20_000.0));
    assert_eq!(
        (group.hold, group.max_rules),
        (Duration::from_secs(30), 200)
    );
    assert_eq!(settings.components, ComponentSet::BASE);

    let keys = "mode = 'mitigate'\nthreshold = '1.5 Mbit/s'\nwhen-unsure = 'limit'\nhold = '2m'";
    let settings = parse(&format!("{GROUP}{keys}"))
        .unwrap()
        .detector_settings();
    let group = &settings.groups[0];
    assert!(group.mode == Mode::Mitigate && group.limits_when_unsure);
    assert_eq!(group.threshold, Threshold::Bits(1.5e6));
    assert_eq!(group.hold, Duration::from_secs(120));
}

#[test]
fn the_components_are_those_that_every_receiver_of_rules_accepts() {
    let neighbor =
        |host, keys| format!("[[neighbor]]\naddress = '192.0.2.{host}'\nasn = 1\n{keys}\n");
    let file = [
        GROUP.into(),
        "[[customer]]\nname = 'c'\nprefixes = '203.0.113.0/24'\n".into(),
        neighbor(2, "accepts = ['dst', 'src', 'proto']"),
        neighbor(3, "accepts = ['dst', 'proto', 'sport']"),
        neighbor(4, "accepts = 'dst'\nfamilies = ['ipv4']"),
        neighbor(5, "accepts = 'dst'\ncustomer = 'c'"),
        neighbor(6, ""),
    ];
    let settings = parse(&file.concat()).unwrap().detector_settings();
    assert_eq!(Vec::from_iter(settings.components.iter()), [1, 3]);
}

#[test]
fn a_bad_value_in_a_group_is_named_with_its_cause() {
    let cases = [
        (
            "mode = 'mitigat'",
            "unknown value \"mitigat\"; did you mean",
        ),
        ("when-unsure = 'drop'", "unknown value"),
        ("threshold = 20000", "expected a rate"),
        ("threshold = ''", "expected a rate"),
        ("threshold = '0pps'", "expected a rate"),
        ("threshold = '9kbit/s'", "expected a rate"),
        ("threshold = '11Gpps'", "expected a rate"),
        ("threshold = '20kpps continue'", "expected a rate"),
        ("threshold = '20Mbps'", "`20Mbps` could be bits or bytes"),
        ("hold = 0", "expected a time"),
        ("hold = '25h'", "expected a time"),
        ("max-rules = 0", "expected a number of rules"),
        ("max-rules = 10001", "expected a number of rules"),
    ];
    assert_bad_values(GROUP, 5, "detect", &cases);
}

#[test]
fn groups_may_nest_but_share_no_name_or_prefix() {
    let with = |keys| parse(&format!("{GROUP}[[detect]]\n{keys}"));
    assert!(with("name = 'b'\nprefixes = '198.51.100.7'").is_ok());
    for (keys, cause) in [
        ("name = 'a'\nprefixes = '::/0'", "already a group a"),
        ("name = 'b'\nprefixes = '198.51.100.0/24'", "in the group a"),
        ("name = 'b'\nprefixes = ['::1', '::1']", "listed twice"),
        ("name = 'b'\nprefixes = '::1/64-128'", "has an offset"),
        ("name = 'b'\nprefixes = []", "the list is empty"),
        ("name = 'b'", "this key is required"),
    ] {
        let error = with(keys).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
