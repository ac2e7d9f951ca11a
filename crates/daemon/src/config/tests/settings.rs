use floodwall_flowspec::{Anchor, Incompatibilities, RouteTarget};
use floodwall_rib::NeighborSettings;

use super::*;

const VRF: &str = "[[vrf]]\nname = 'blue'\nrd = '1:1'\nimport = '1:2'\n";

fn declared(code: u16, name: &str, at: &str, size: u8) -> String {
    format!(
        "[[experimental.component]]\ntype = {code}\nname = '{name}'\nat = '{at}'\nsize = {size}\n"
    )
}

fn with_bits(components: &str) -> String {
    format!("H[experimental]\ncapability-bits = 239\n{components}")
}

#[test]
fn each_key_reaches_the_rib() {
    let defaults = || NeighborSettings::new([192, 0, 2, 2].into());
    let settings = parse("HN").unwrap().rib_settings();
    assert_eq!(
        (settings.max_rules, settings.neighbors),
        (1_000_000, vec![defaults()])
    );

    type Change = fn(&mut NeighborSettings);
    let cases: [(&str, Change); 14] = [
        ("validation = 'off'", |it| {
            it.validation = ValidationMode::Off
        }),
        ("enforce-first-as = false", |it| it.enforce_first_as = false),
        ("max-rules = 7", |it| it.max_rules = Some(7)),
        ("accepts = ['dst', 3, 'Sport']", |it| {
            it.accepts = Some([1, 3, 6].into_iter().collect())
        }),
        ("max-routes = 8", |it| it.max_routes = 8),
        ("cautious = false", |_| {}),
        ("cautious = true", |it| {
            it.cautious = Incompatibilities::RARE
        }),
        ("cautious = 'FRR'", |it| {
            it.cautious = Incompatibilities::FRR
        }),
        ("cautious = ['gobgp', 'bird']", |it| {
            it.cautious = Incompatibilities::BIRD.union(Incompatibilities::GOBGP)
        }),
        ("on-conflict = 'pick'", |it| it.pick_on_conflict = true),
        ("unknown-components = 'relay'", |it| it.relay_unknown = true),
        ("mode = 'observe'", |it| it.observed = true),
        ("relay-unmatchable = false", |it| {
            it.relay_unmatchable = false
        }),
        ("redirect-origin-check = false", |it| {
            it.redirect_origin_check = false
        }),
    ];
    for (key, change) in cases {
        let mut expected = defaults();
        change(&mut expected);
        assert_eq!(
            parse(&format!("HN{key}")).unwrap().rib_settings().neighbors,
            [expected],
            "{key}"
        );
    }

    let file = format!("HNexport = 'p'\n[[policy.p]]\nthen = 'reject'\n{VRF}[limits]\nrules = 9");
    let rib = parse(&file).unwrap().rib_settings();
    assert_eq!((rib.max_rules, &*rib.vrfs[0].name), (9, "blue"));
    assert_eq!(rib.vrfs[0].route_distinguisher.to_string(), "1:1");
    assert_eq!(rib.vrfs[0].import, [RouteTarget::As2(1, 2)]);
    assert_eq!(rib.neighbors[0].import, None);
    assert_eq!(rib.neighbors[0].export.as_ref().unwrap().name(), "p");
}

#[test]
fn each_key_reaches_the_session() {
    let settings = |keys: &str| parse(&format!("HN{keys}")).unwrap().sessions().remove(0);
    let session = |keys: &str| settings(keys).session;
    let plain = session("");
    assert_eq!(
        (settings("").ttl_security, plain.restart_time),
        (None, None)
    );
    assert!(plain.keeps_forwarding && !plain.reset_on_malformed);
    assert!(!session("[[interface]]\nname = 'a'").keeps_forwarding);
    assert!(session("on-malformed = 'reset'").reset_on_malformed);
    assert!(session("unknown-components = 'relay'").relay_unknown);
    for (value, hops) in [("false", None), ("true", Some(1)), ("3", Some(3))] {
        let key = format!("ttl-security = {value}");
        assert_eq!(settings(&key).ttl_security, hops);
    }
    for (value, time) in [
        ("false", None),
        ("true", Some(120)),
        ("'5m'", Some(300)),
        ("30", Some(30)),
    ] {
        let key = format!("graceful-restart = {value}");
        assert_eq!(session(&key).restart_time, time);
    }
}

#[test]
fn declared_components_reach_the_vocabulary_and_the_sessions() {
    let components = declared(201, "hops", "ip + 8", 1) + &declared(200, "word", "l4", 4);
    let file = with_bits(&format!(
        "redirect-attribute = 255\n{components}Naccepts = 'hops'"
    ));
    let config = parse(&file).unwrap();
    let declared = config.vocabulary().declared;
    let fields = declared
        .iter()
        .map(|it| (it.code, &*it.name, it.anchor, it.offset, it.size));
    assert_eq!(
        Vec::from_iter(fields),
        [
            (200, "word", Anchor::Transport, 0, 4),
            (201, "hops", Anchor::Ip, 8, 1)
        ]
    );
    let extensions = config.sessions()[0].session.extensions;
    assert_eq!(
        (extensions.capability_bits, extensions.redirect_attribute),
        (Some(239), Some(255))
    );
    assert_eq!(Vec::from_iter(extensions.declared.iter()), [200, 201]);
    assert_eq!(
        config.neighbors[0].accepts,
        Some([201].into_iter().collect())
    );
}

#[test]
fn configurations_compare_by_meaning() {
    let with = |key, path| {
        parse(&format!(
            "HN{key}\n[[policy.p]]\nas-path = {path}\nthen = 'accept'"
        ))
        .unwrap()
    };
    let config = with("accepts = 'dst'", "'^1_2$'");
    assert_eq!(config, with("accepts = [1]\nport = 179", "['^1 2$']"));
    assert_ne!(config, with("accepts = 'src'", "'^1_2$'"));
    assert_ne!(config, with("accepts = 'dst'", "'^1_3$'"));
}

#[test]
fn bad_neighbours_and_limits_are_refused() {
    let misspelt = "unknown value \"gobgpd\"; did you mean `gobgp`?";
    let cases = [
        ("ttl-security = 0", "expected true, false, or"),
        ("graceful-restart = '2h'", "expected true"),
        ("graceful-restart = '1500ms'", "expected true"),
        ("max-rules = 0", "expected a number of rules"),
        ("max-routes = 0", "expected a number of routes"),
        ("cautious = []", "the list is empty"),
        ("cautious = ['frr', 1]", "expected true, false, or one"),
        ("cautious = 'gobgpd'", misspelt),
        ("accepts = []", "the list is empty"),
        ("accepts = [1,\n256]", "expected a type"),
        ("on-conflict = true", "expected text in quotes"),
    ];
    assert_bad_values("HN", 5, "neighbor", &cases);
    let cases = [
        ("rules = -1", "expected a number of rules"),
        (
            "token-changes = 0",
            "expected a number of requests a minute",
        ),
    ];
    assert_bad_values("H[limits]\n", 3, "limits", &cases);
}

#[test]
fn bad_vrfs_are_refused() {
    let red = VRF.replace("blue", "red");
    assert_errors(&[
        (
            format!("H{VRF}{VRF}"),
            "f:8: vrf.name: there is already a VRF blue",
        ),
        (
            format!("H{VRF}{red}"),
            "f:9: vrf.rd: there is already a VRF with the RD 1:1",
        ),
        (
            format!("H{VRF}table = 5\n{}table = 5", red.replace("1:1", "2:2")),
            "f:12: vrf.table: there is",
        ),
        (
            format!("H{VRF}table = 254"),
            "f:7: vrf.table: expected a routing table",
        ),
        (
            format!("H{VRF}device = 'a/b'"),
            "f:7: vrf.device: expected an interface's name",
        ),
        (
            format!("H{VRF}table = 5\ndevice = 'a'"),
            "f:8: vrf.device: give this or `table`",
        ),
        (
            format!("H{}", VRF.replace("1:1", "1")),
            "f:5: vrf.rd: `1` is not",
        ),
        (
            format!("H{}", VRF.replace("1:2", "1")),
            "f:6: vrf.import: `1` is not",
        ),
        (
            "H[[vrf]]\nname = 'a'\nrd = '1:1'".into(),
            "f:3: vrf.import: this key is required",
        ),
    ]);
}

#[test]
fn the_filter_and_the_guard_refuse_what_would_not_work() {
    let filter = |key: &str| format!("H[filter]\n{key}");
    let protect = |text: &str| format!("H[guard]\nprotect = [\n'dport 22',\n'{text}']");
    let cases = [
        ("linger = '5ms'", "expected a time"),
        ("linger = -1", "expected a time"),
        ("mark-mask = 0x1ffffffff", "expected a mask"),
        ("mark-mask = 0x100", "expected a mask"),
        ("first-table = 254", "expected"),
        ("rule-priority = 0", "expected"),
        ("max-samples = 999", "expected a number of samples"),
        ("max-samples = 500001", "expected a number of samples"),
        ("reserve-rules = -1", "expected a number of rules"),
        ("reserve-rules = 1000001", "expected a number of rules"),
    ];
    assert_bad_values(&filter(""), 3, "filter", &cases);
    assert_errors(&[
        (
            protect("dport 1 then drop"),
            "f:6: guard.protect: what is protected always passes",
        ),
        (
            protect("rd 1:1 dport 1"),
            "f:6: guard.protect: the guard holds in every VRF",
        ),
        (
            protect("proto icmp dport 1"),
            "f:6: guard.protect: it would protect no packet",
        ),
        (protect("dpotr 1"), "f:6: guard.protect: "),
        (
            format!("H{VRF}[[interface]]\nname = 'a'\nvrf = 'bleu'"),
            "f:9: interface.vrf: there is no VRF \"bleu\"; did you mean `blue`?",
        ),
    ]);
    let reserving = parse(&filter("reserve-rules = 5000")).unwrap();
    assert_eq!(reserving.helper_config().settings.reserved_rules, 5000);
    let linger = |key: &str| parse(&filter(key)).unwrap().filter.linger.as_secs();
    assert_eq!(
        ["", "linger = 0", "linger = '0'", "linger = '1h'"].map(linger),
        [120, 0, 0, 3600]
    );
}

#[test]
fn bad_experiments_are_refused() {
    let good = declared(200, "word", "l4", 4);
    let alone = |code, name, at, size| with_bits(&declared(code, name, at, size));
    let second = |code, name| with_bits(&(good.clone() + &declared(code, name, "ip", 1)));
    assert_errors(&[
        (
            format!("H{good}"),
            "f:3: experimental.component: a declared component needs",
        ),
        (
            alone(13, "word", "l4", 4),
            "f:6: experimental.component.type: type 13 is a standard",
        ),
        (
            alone(0, "word", "l4", 4),
            "f:6: experimental.component.type: type 0 is reserved",
        ),
        (
            alone(255, "word", "l4", 4),
            "f:6: experimental.component.type: type 255 is reserved",
        ),
        (
            alone(256, "word", "l4", 4),
            "f:6: experimental.component.type: expected a type",
        ),
        (
            alone(200, "dport", "l4", 4),
            "f:7: experimental.component.name: ",
        ),
        (
            alone(200, "word", "tcp+2", 4),
            "f:8: experimental.component.at: expected ip, l4",
        ),
        (
            alone(200, "word", "l4", 3),
            "f:9: experimental.component.size: expected 1, 2 or 4",
        ),
        (
            second(200, "other"),
            "f:11: experimental.component.type: there is already",
        ),
        (
            second(201, "word"),
            "f:12: experimental.component.name: there is already",
        ),
        (
            "H[experimental]\ncapability-bits = 65".into(),
            "f:4: experimental.capability-bits: capability 65 has",
        ),
        (
            "H[experimental]\nredirect-attribute = 16".into(),
            "f:4: experimental.redirect-attribute: attribute 16 has",
        ),
    ]);
}
