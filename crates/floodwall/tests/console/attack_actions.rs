//! Tests that each action on an attack shows its cost, and does to real packets what was confirmed.

use floodwall_testkit::e2e::page::PagePart::{self, Body, Css, Region};
use serde_json::json;

use crate::attack_site::{
    GROUP, OTHER_VICTIM, VICTIM, attack_buttons, expect_to_fit_a_phone, flood,
    follow_full_and_dead_members, good_traffic, learn_usual_traffic, start,
};
use crate::site::{NEIGHBOR, Site};

const ATTACKS: PagePart = Region("Attacks");
const NTP_RULE: &str = "sport 123 length 468 then drop";

#[test]
fn an_alerts_rules_are_enforced_as_confirmed_and_its_report_tells_a_customer_only_that() {
    let Some(mut site) = start("[limits]\nrules = 2\n") else {
        return;
    };
    learn_usual_traffic(&mut site);
    let (_neighbor, good, ntp) = (site.neighbor(), good_traffic(), flood(VICTIM, 123));
    let page = site.sign_in("night-shift");
    for words in [
        VICTIM,
        "NTP amplification",
        "Usual 100 pps",
        "drops nothing",
    ] {
        page.expect(ATTACKS, words);
    }
    page.expect(ATTACKS, "Dropped none seen");
    page.press("Enforce the rule");
    page.expect(Css("dialog"), "Cost to good traffic: none known");
    page.expect(Css("dialog"), &format!("this host and sent to {NEIGHBOR}"));
    page.expect(Css("dialog"), NTP_RULE);
    expect_to_fit_a_phone(&page);

    // The vectors that come while the dialog is open were not confirmed.
    let others = [1900, 11211].map(|port| flood(VICTIM, port));
    page.expect(ATTACKS, "3 rules are only suggested");
    page.choose("Expires after", "10m");
    ntp.expect_passed();
    page.press("Enforce it");
    ntp.expect_dropped();
    page.expect(ATTACKS, "1 rule is enforced on this host and sent");
    page.expect(ATTACKS, "2 rules are only suggested");
    page.expect(ATTACKS, "The drops come from other rules");
    others.iter().for_each(|it| it.expect_passed());
    let added = json!([{"comment": "against attack 1", "owner": "token night-shift"}]);
    site.daemon.expect("rule list --expires-within 10m", added);

    // The table has room for only one of the two.
    page.press("Enforce the rules");
    page.press("Enforce them");
    page.expect(Css("#notices"), "Added only 1 of 2 rules");
    page.expect(ATTACKS, "2 rules are enforced");
    good.expect_passed();
    page.press("Withdraw the rules");
    page.expect(Css("dialog"), "the flood returns");
    page.expect(Css("dialog"), "for these rules, and that part would return");
    page.press("Withdraw them");
    site.daemon.expect_rules(&[]);
    ntp.expect_passed();

    page.press("Blackhole the victim");
    for words in ["all of it", "usually gets 100 pps", "still fill the link"] {
        page.expect(Css("dialog"), words);
    }
    assert_eq!(site.daemon.json("blackhole list"), json!([]));
    page.press("Blackhole it");
    good.expect_dropped();
    page.expect(ATTACKS, "blackholed, which drops good traffic too");
    assert!(site.daemon.json("blackhole list")[0]["expires"].is_string());
    let markers = "return ['suggested', 'rule', 'rule-lifted', 'blackhole']
        .every((kind) => shown(`.plot .at-${kind}`).length) && shown('.plot .usual').length";
    page.until("the markers", || page.run(markers, &[]) == 1);
    page.press("Lift the blackhole");
    page.press("Lift it");
    good.expect_passed();

    page.press("End the alert");
    page.expect(Css("dialog"), "no change");
    page.press("End it");
    page.expect(ATTACKS, "the flood may have gone on");

    let wider = "dst 127.5.0.0/16 proto tcp then drop";
    site.add(wider, "secret plans");
    page.follow("Attacks");
    page.follow(VICTIM);
    for words in [
        "Added by hand: 1 rule to drop the NTP amplification",
        "Removed by hand: 2 rules",
        "Added by hand: 1 blackhole",
        NTP_RULE,
    ] {
        page.expect(Region("What was done"), words);
    }
    page.expect(Region("What happened"), "The usual traffic is 100 pps");
    let source = page.run("return document.querySelector('main').outerHTML", &[]);
    let seen = source.to_string() + &page.text(Body);
    for secret in ["night-shift", NEIGHBOR, GROUP, "127.5.0.0/16", "secret"] {
        assert!(!seen.contains(secret), "{secret} is in {seen}");
    }
    expect_to_fit_a_phone(&page);
    page.0
        .devtools("Emulation.setEmulatedMedia", json!({"media": "print"}));
    let controls = page.run("return shown('a, button').map(nameOf)", &[]);
    page.0
        .devtools("Emulation.setEmulatedMedia", json!({"media": ""}));
    assert_eq!(controls, json!([]));

    let folder = site.daemon.path("downloads");
    let behavior = json!({"behavior": "allow", "downloadPath": folder});
    page.0.devtools("Page.setDownloadBehavior", behavior);
    page.press("Save the packet capture");
    let expected = site.daemon.command("attack show 1 --pcap -").stdout;
    page.until("the capture", || {
        std::fs::read(folder.join("attack-1.pcap")).is_ok_and(|saved| saved == expected)
    });
}

#[test]
fn a_mitigation_is_ended_only_as_it_was_shown_and_can_be_learned() {
    let Some(site) = start("mode = 'mitigate'\n") else {
        return;
    };
    let ntp = flood(VICTIM, 123);
    let page = site.sign_in("night-shift");
    page.expect(ATTACKS, "1 rule is enforced on this host only");
    page.expect(ATTACKS, "Usual unknown");
    let down = format!("A BGP session is down: {NEIGHBOR}");
    page.expect(Css(".sessions-down"), &down);
    page.expect(ATTACKS, "% dropped");
    ntp.expect_dropped();

    page.until("the detector's rule to be counted", || {
        page.text(Css(".heading")).contains("1 active rule")
    });
    assert!(!page.text(Region("Needs attention")).contains("expires"));

    // A rule that was sent is not good news while a member has refused it.
    let _member = follow_full_and_dead_members(&site);
    page.expect(ATTACKS, "1 rule is missing on oslo (refused:");
    page.expect(ATTACKS, "unknown whether 1 rule is in force on rome");
    assert_eq!(page.text(Css(".attack .note.good")), "");
    page.follow(VICTIM);
    page.expect(Region("The detector's rules"), "missing oslo Refused:");
    page.expect(Region("The detector's rules"), "unknown rome");

    page.press("End the mitigation");
    page.expect(Css("dialog"), "the flood returns");
    let ssdp = flood(VICTIM, 1900);
    ssdp.expect_dropped();
    site.daemon
        .expect("attack show 1", json!({"rules": [{}, {}]}));
    page.press("End it");
    page.expect(Css("dialog"), "changed while you were reading");
    page.expect(Css("dialog"), "sport 1900");
    ntp.expect_dropped();

    page.tab_to("This is no attack: learn it as usual tra");
    page.press_keys(" ");
    site.daemon
        .text(&format!("blackhole add {VICTIM} --for 1h"));
    page.press("End it");
    let ended = json!({"end_cause": "learned", "ended_by": "token night-shift"});
    site.daemon.expect("attack show 1", ended);

    // The rules have gone, but the victim is still offline.
    page.follow("Report for the customer");
    page.expect(Region("What happened"), "127.5.0.1 is still blackholed");
    page.expect(Region("What happened"), "That lasts until 20");
    page.expect(Css(".legend"), "Rule lifted");
    assert!(!page.text(Css(".legend")).contains("Blackhole lifted"));
    page.expect(Region("What was done"), "An operator ended the mitigation");
    page.follow("Details");
    page.press("Lift the blackhole");
    page.expect(Css("dialog"), "no longer measured");
    page.press("Lift it");
    ntp.expect_passed();
    ssdp.expect_passed();
    page.follow("Report for the customer");
    page.expect(Region("What happened"), "While a blackhole was in place");
}

#[test]
fn each_token_gets_only_its_own_attacks_and_the_buttons_that_work() {
    let Some(site) = start("") else { return };
    let (own, _other) = (flood(VICTIM, 123), flood(OTHER_VICTIM, 123));
    site.daemon.expect("status", json!({"attacks": 2}));
    let page = site.sign_in("reader --read-only");
    page.expect(ATTACKS, OTHER_VICTIM);
    assert_eq!(attack_buttons(&page), json!([]));

    // This victim is outside [blackhole] prefixes.
    let page = site.sign_in("night-shift");
    page.expect(Css("#bar"), "night-shift");
    page.follow(OTHER_VICTIM);
    page.expect(Region("The attack"), OTHER_VICTIM);
    page.press("Blackhole the victim");
    page.expect(Css("#notices"), "not within [blackhole] prefixes");
    page.press("Dismiss");
    let page = site.sign_in("tenant --prefix 127.5.200.0/24");
    page.expect(ATTACKS, "cannot blackhole the victim");
    assert_eq!(attack_buttons(&page), json!(["Enforce the rule"]));

    let page = site.sign_in("acme --customer acme");
    page.expect(Css("#bar"), "acme");
    page.expect(ATTACKS, "1 attack under way");
    let seen = page.text(Body);
    assert!(!seen.contains(OTHER_VICTIM), "{seen}");
    let expected = json!(["Enforce the rule", "Blackhole the victim"]);
    assert_eq!(attack_buttons(&page), expected);
    page.follow(VICTIM);
    page.expect(Region("The detector's rules"), NTP_RULE);
    expect_to_fit_a_phone(&page);
    page.press("Enforce the rule");
    page.expect(Css("dialog"), "Cost to good traffic: unknown");
    page.press("Enforce it");
    own.expect_dropped();
    page.press("Withdraw the rule");
    page.press("Withdraw it");
    own.expect_passed();

    let session = format!("[[neighbor]]\naddress = '{VICTIM}'\nasn = 64500\npassive = true\n[api]");
    site.daemon.edit_config("[api]", &session);
    site.daemon.text("reload");
    let page = site.sign_in("day-shift");
    page.expect(Css("#bar"), "day-shift");
    page.expect(Css(".sessions-down"), "2 BGP sessions are down");
    page.expect(ATTACKS, VICTIM);
    expect_to_fit_a_phone(&page);
    page.run(
        "shown('.attack-title a').find((it) => nameOf(it) === arguments[0]).click()",
        &[VICTIM],
    );
    page.expect(Region("The attack"), VICTIM);
    page.press("Blackhole the victim");
    page.expect(Css("dialog"), "may cut off that session");
    assert_eq!(site.daemon.json("blackhole list"), json!([]));
    page.press("Blackhole the session's address");
    (site.daemon).expect("blackhole list", json!([{ "forced": true }]));
    assert!(page.0.errors().iter().all(|error| error.contains("422")));
}

/// The detector needs hours of history to write some of these rules, so their records are made up.
#[test]
fn the_cost_of_limits_and_of_prefixes_is_never_understated() {
    let Some(site) = Site::start() else { return };
    let page = site.sign_in("night-shift");
    let script = "return (async () => {
        const cost = await import('./console/attacks/cost.js');
        const { contains } = await import('./console/attacks/prefix.js');
        const rate = (packets) => ({ packets, bits: 8000 * packets });
        const rule = (then, community, usual) => ({ rule: `dst 192.0.2.1 then ${then}`,
            communities: [community], evidence: { rate: rate(10000), usual } });
        const drop = (usual) => rule('drop', '8006000000000000', usual);
        const limit = rule('limit 1kpps continue', '800c0000447a0000', rate(500));
        const carpet = { victim: '192.0.2.0/24', usual: rate(700), rules: [limit] };
        return [
            cost.ruleCost(limit),
            cost.ruleCost(rule('limit 40Mbit/s continue', '800600004a989680', rate(500))),
            cost.costOfRules([limit, drop(rate(2))]).textContent,
            cost.costOfRules([drop(rate(0)), drop(null)]).textContent,
            cost.costOfBlackhole(carpet, carpet.victim).textContent,
            cost.costOfBlackhole(carpet, '192.0.2.9/32').textContent,
            cost.costOfBlackhole({ ...carpet, rules: [drop(null)] }, carpet.victim).textContent,
            ['2001:db8::1', '2001:db8:0:1::/64', '2001:db8:1::1', '2001:db8::/32', '32.1.13.184']
                .map((inner) => contains('2001:db8::/48', inner)).join(),
        ];
    })()";
    let expected = [
        "lose 90%",
        "lose 50%",
        "up to 502 pps",
        "Cost to good traffic: unknown",
        "256 addresses of 192.0.2.0/24 goes offline, attacked or not. It usually gets 700 pps",
        "Its own usual traffic is unknown",
        "had not been learned",
        "true,true,false,false,false",
    ];
    let found = page.run(script, &[]);
    for (at, words) in expected.into_iter().enumerate() {
        assert!(found[at].as_str().unwrap().contains(words), "{found:#}");
    }
}
