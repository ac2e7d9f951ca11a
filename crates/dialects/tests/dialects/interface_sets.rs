//! Tests that each dialect keeps a rule's interface sets, or says that it cannot.

use floodwall_dialects::Dialect::{self, *};

use crate::{assert_inexpressible, assert_reads, assert_refuses, convert, texts};

const ONE: &str = "dst 192.0.2.1 then drop interface-set 65000:1";
const SEVERAL: &str = "dst 192.0.2.2 then accept interface-set output:65000:3 interface-set non-transitive:input-output:4200000000:16383";

#[test]
fn the_dialects_that_have_interface_sets_keep_them() {
    for dialect in ["text", "json", "exabgp", "bird"].map(|name| Dialect::from_name(name).unwrap())
    {
        let written = convert(dialect, &[ONE, SEVERAL]).unwrap();
        assert_eq!(texts(&written), [ONE, SEVERAL], "{written}");
    }
    let written = convert(Exabgp, &[ONE]).unwrap();
    let scope = "scope { interface-set [ transitive:input:65000:1 ]; } then { discard; }";
    assert!(written.contains(scope), "{written}");
    assert_reads(Exabgp, &written, &[ONE], &[]);
    let output = ONE.replace("65000", "output:65000");
    assert_reads(
        Exabgp,
        &written.replace("input", "output"),
        &[&output],
        &["only input"],
    );
    assert_refuses(
        Exabgp,
        &written.replace("transitive:", ""),
        &["not of the form"],
    );
}

#[test]
fn the_other_dialects_refuse_them() {
    for name in ["gobgp", "fastnetmon", "nftables"] {
        assert_inexpressible(Dialect::from_name(name).unwrap(), &[(ONE, "interface set")]);
    }
}

#[test]
fn junos_gets_both_the_group_and_the_community() {
    let ipv6 = "dst 2001:db8::1 then drop interface-set non-transitive:70000:255";
    let written = convert(JunosSet, &[ONE, ipv6]).unwrap();
    for line in [
        "set routing-options flow interface-group 1\n",
        "set routing-options rib inet6.0 flow interface-group 255\n",
        " members 0x0702:0.0.253.232:16385\n",
        " members 0x4702:0.1.17.112:16639\n",
    ] {
        assert!(written.contains(line), "{written}");
    }
    assert_reads(Junos, &written, &[ONE, ipv6], &[]);
    assert_reads(
        Junos,
        &convert(Junos, &[ONE, ipv6]).unwrap(),
        &[ONE, ipv6],
        &[],
    );

    let with = |set| format!("dst 192.0.2.2 then drop {set}");
    for set in [
        "65000:0",
        "65000:256",
        "input-output:65000:1",
        "65000:1,65000:2",
    ] {
        let rule = with(format!("interface-set {set}"));
        assert_inexpressible(Junos, &[(&rule, "interface sets other than one")]);
    }
    for other in ["", "interface-set 65000:2", "interface-set 65001:1"].map(|it| with(it.into())) {
        for rules in [[ONE, &other], [&other, ONE]] {
            let error = convert(Junos, &rules).unwrap_err();
            assert!(error.contains("differ in their interface sets"), "{error}");
        }
    }
}

#[test]
fn a_junos_interface_group_limits_its_routes_or_gives_a_warning() {
    let (everywhere, not_limited) = ("dst 192.0.2.1 then drop", &["not limited"][..]);
    let (asn, group) = (
        "routing-options autonomous-system",
        "routing-options flow interface-group",
    );
    for (lines, rule, warnings) in [
        (
            format!("set {asn} 65000\nset {group} 1"),
            ONE,
            &["is read as"][..],
        ),
        (
            format!("set {group} 2\nset {group} 1\nset {asn} 0.65000"),
            ONE,
            &["is read as"],
        ),
        (format!("set {group} 1"), everywhere, not_limited),
        (
            format!("set {asn} 65000\nset {group} 1 exclude"),
            everywhere,
            not_limited,
        ),
        (
            format!("set {asn} 65000\nset {group} exclude\nset {group} 1"),
            everywhere,
            not_limited,
        ),
        (
            format!("set {asn} 65000\nset {group} 1\ndelete {group}"),
            everywhere,
            &[],
        ),
    ] {
        let route = "set routing-options flow route r";
        let source =
            format!("{lines}\n{route} match destination 192.0.2.1/32\n{route} then discard\n");
        assert_reads(Junos, &source, &[rule], warnings);
    }
}
