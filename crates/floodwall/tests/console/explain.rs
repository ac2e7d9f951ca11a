//! Tests that the Explain page answers only the question that is on it, and guesses no field.

use floodwall_testkit::e2e::page::PagePart::{self, Css};
use floodwall_testkit::e2e::page::{Key, Page};

use crate::requests::{held_answers, hold_answers, release_answers, restore_requests};
use crate::site::Site;

const ANSWER: PagePart = Css("[aria-live]");
const VERDICT: PagePart = Css(".verdict");
const UDP: &str = "explain?packet=src 198.18.0.2 dst 198.18.0.1 proto udp sport 123";

#[track_caller]
fn expect_verdict(page: &Page, verdict: &str) {
    page.until(verdict, || page.text(VERDICT).to_lowercase() == verdict);
}

#[track_caller]
fn ask_with(page: &Page, label: &str, value: &str) {
    page.fill(label, &format!("{value}{}", Key::Enter));
}

#[test]
fn an_answer_goes_when_its_question_or_the_rules_change() {
    let Some(site) = Site::start() else { return };
    let id = site.add("dst 198.18.0.1 sport 123 then drop", "");
    let page = site.sign_in("night-shift");
    page.visit(UDP);
    page.expect(ANSWER, "decides");
    for (label, value) in [("Length", "99"), ("Interface", "eth0")] {
        page.fill(label, value);
        assert!(!page.text(ANSWER).contains("198.18.0.1"), "{label}");
        page.press("Explain");
        expect_verdict(&page, "drop");
    }

    // The answer for port 53 arrives after that for port 123.
    hold_answers(&page, "POST", "/explain");
    ask_with(&page, "Source port", "53");
    page.until("the first answer", || held_answers(&page) > 0);
    restore_requests(&page);
    ask_with(&page, "Source port", "123");
    expect_verdict(&page, "drop");
    release_answers(&page);
    assert_eq!(page.text(VERDICT).to_lowercase(), "drop");

    site.daemon.text(&format!("rule del {id}"));
    expect_verdict(&page, "pass");
}

#[test]
fn a_blank_field_is_named_if_the_answer_depends_on_it() {
    let Some(site) = Site::start() else { return };
    site.add("dst 198.18.0.1 sport 123 length >=400 then drop", "");
    site.add("dst 198.18.0.1 proto tcp tcp-flags syn then drop", "");
    site.add("dst 198.18.0.0/16 src 198.19.9.9 dscp 8 then drop", "");
    let page = site.sign_in("night-shift");
    page.visit(&format!("{UDP} dscp 0"));
    page.expect(ANSWER, "depends on length");
    expect_verdict(&page, "depends on length");
    page.expect(ANSWER, "drop or pass");
    assert_eq!(page.text(Css(".is-needed")), "Length");
    for (length, verdict) in [("468", "drop"), ("76", "pass")] {
        ask_with(&page, "Length", length);
        expect_verdict(&page, verdict);
        assert_eq!(page.text(Css(".is-needed")), "");
    }

    ask_with(&page, "Protocol", "tcp");
    expect_verdict(&page, "depends on tcp flags");
    for (flags, verdict) in [
        ("syn+ack", "drop"),
        ("ack", "pass"),
        ("SYN, ACK", "drop"),
        ("[P.]", "pass"),
        ("0x12", "drop"),
    ] {
        ask_with(&page, "TCP flags", flags);
        expect_verdict(&page, verdict);
    }

    let open = "explain?packet=dst 198.18.0.1 proto udp sport 53";
    page.visit(open);
    expect_verdict(&page, "depends on source and dscp");

    // That rule is wider than the token's prefix, and so is hidden from it.
    let page = site.sign_in("customer --prefix 198.18.0.0/24");
    page.visit(open);
    expect_verdict(&page, "pass");
    page.expect(ANSWER, "rules that you cannot see");
}

#[test]
fn every_field_of_a_packet_and_its_vrf_can_be_given() {
    let vrf = "[[vrf]]\nname = 'blue'\nrd = '1:1'\nimport = ['9:1']\n";
    let Some(mut site) = Site::start_with(|| vrf.into()) else {
        return;
    };
    let daemon = &mut site.daemon;
    daemon.edit_config("groups = [1]", "vrf = 'blue'");
    daemon.stop();
    daemon.restart();
    let tests = "icmp-type 1 icmp-code 4 dscp 8 fragment first flow-label 7";
    let rule = format!("rd 1:1 dst 2001:db8::1 {tests} then drop route-target 9:1");
    site.add(&rule, "");
    let page = site.sign_in("night-shift");
    page.visit("explain?packet=dst 2001:db8::1 proto icmpv6");
    page.expect(ANSWER, "pass");
    ask_with(&page, "VRF", "blue");
    let all = "depends on icmp type, icmp code, dscp, fragment and flow label";
    expect_verdict(&page, all);
    for (label, value) in [
        ("ICMP type", "1"),
        ("ICMP code", "4"),
        ("DSCP", "8"),
        ("Fragment", "first"),
        ("Flow label", "7"),
    ] {
        page.paste(label, value);
    }
    page.press("Explain");
    expect_verdict(&page, "drop");

    let link = page.run("return location.href", &[]);
    page.open("about:blank");
    page.open(link.as_str().unwrap());
    page.expect_field("VRF", "value", "blue");
    expect_verdict(&page, "drop");
    ask_with(&page, "VRF", "green");
    page.expect(ANSWER, "green");
    assert_eq!(page.text(VERDICT), "");
}
