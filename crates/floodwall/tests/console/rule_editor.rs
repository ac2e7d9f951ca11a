//! Tests that the editor takes no doubtful rule, loses no draft, and acts once on what it shows.

use floodwall_testkit::e2e::page::Page;
use floodwall_testkit::e2e::page::PagePart::{Body, Css, Region};
use serde_json::json;

use crate::requests::{
    fail_requests, held_answers, hold_answers, release_answers, restore_requests,
};
use crate::site::Site;

const TEXT: &str = "The rule as text";
const ENFORCE: &str = "Enforce now";
const REPORT: &str = "Check and add";

/// Returns a function that clicks where the button is now, as the given click of a series.
fn aim_at<'a>(page: &'a Page, button: &str) -> impl Fn(u8) + use<'a> {
    page.until(button, || page.has_button(button));
    let script = "const it = named('button', arguments[0]); it.scrollIntoView({ block: 'center' });
        const { x, y } = it.getBoundingClientRect(); return [x + 5, y + 5]";
    let place = page.run(script, &[button]);
    move |count| {
        for kind in ["mousePressed", "mouseReleased"] {
            let event = json!({ "type": kind, "x": place[0], "y": place[1], "button": "left", "clickCount": count });
            page.0.devtools("Input.dispatchMouseEvent", event);
        }
    }
}

#[test]
fn a_repeated_match_or_a_template_without_a_victim_is_an_error_and_two_limits_are_not() {
    let Some(site) = Site::start() else { return };
    let page = site.sign_in("night-shift");
    page.follow("Add a rule");
    for second in [
        "dst 198.18.0.1 sport 53,123",
        "sport ntp,dns dst 198.18.0.1/32",
    ] {
        page.paste(
            TEXT,
            "dst 198.18.0.1 sport 53,123 then drop\ndst 198.18.0.2 then drop",
        );
        page.until("a button", || page.has_button(ENFORCE));
        let text = format!(
            "dst 198.18.0.1 sport 53,123 then drop\ndst 198.18.0.2 then drop\n{second} then accept"
        );
        page.paste(TEXT, &text);
        page.expect(Region("Text"), "Rules 1 and 3 conflict");
        assert!(!page.has_button(ENFORCE));
    }

    page.paste(TEXT, " ");
    page.press("Memcached");
    page.expect(Region("Text"), "needs a victim");
    page.expect_field("Destination", "ariaInvalid", "true");
    assert!(!page.has_button(ENFORCE));
    page.fill("Destination", "198.18.0.1");
    page.until("a button", || page.has_button(ENFORCE));

    page.paste(
        TEXT,
        "dst 198.18.0.1 dport 53, 80 then limit 5Mbit/s limit 2 kpps sample",
    );
    page.expect_field("Second rate", "value", "2kpps");
    page.fill("Protocol", "udp");
    page.press(ENFORCE);
    site.daemon.expect_rules(&[
        "active local dst 198.18.0.1 proto udp dport 53,80 then limit 5Mbit/s limit 2kpps sample",
    ]);
}

#[test]
fn a_change_takes_the_preview_and_the_buttons_away_until_it_is_checked_itself() {
    const CLEAN: &str = "found nothing wrong";
    let Some(site) = Site::start() else { return };
    let page = site.sign_in("night-shift");
    let is_offered = || page.has_button(ENFORCE) || page.text(Region(REPORT)).contains(CLEAN);
    page.visit("add?rule=dst 198.18.0.1 then drop");
    page.expect(Region(REPORT), CLEAN);

    hold_answers(&page, "POST", "/check");
    page.fill("Comment", "x");
    assert!(!is_offered());
    page.until("the check", || held_answers(&page) == 1);
    restore_requests(&page);
    page.paste(TEXT, "proto tcp then drop");
    page.expect(Region(REPORT), "broad");
    release_answers(&page);
    assert!(!is_offered(), "the late answer is about another text");

    fail_requests(&page, "POST", "/check");
    page.paste(TEXT, "dst 198.18.0.2 then drop");
    page.expect(Region(REPORT), "cannot be checked");
    assert!(!is_offered());
    restore_requests(&page);
    page.press("Check again");
    page.press(ENFORCE);
    (site.daemon).expect_rules(&["active local dst 198.18.0.2 then drop"]);
}

#[test]
fn a_draft_lasts_until_it_is_added_or_the_user_signs_out() {
    let Some(site) = Site::start() else { return };
    let (page, token) = (site.page(), site.token("night-shift"));
    let sign_in = || {
        page.fill("Token", &token);
        page.press("Sign in");
        page.until("signing in", || page.has_button("Sign out"));
        page.visit("add");
    };
    page.open(&site.url());
    sign_in();
    page.fill("Destination", "198.18.0.");
    page.fill("Comment", "half");
    page.choose("Expires after", "1d");
    page.visit("log");
    page.visit("add");
    for (label, value) in [
        ("Destination", "198.18.0."),
        ("Comment", "half"),
        ("Expires after", "1d"),
    ] {
        page.expect_field(label, "value", value);
    }
    page.fill("Destination", "198.18.0.1");
    page.press(ENFORCE);
    page.until("the rule's page", || page.has_button("Withdraw"));
    page.visit("add");
    page.expect_field(TEXT, "value", "");

    page.fill("Destination", "198.18.0.2");
    page.press("Sign out");
    sign_in();
    page.expect_field(TEXT, "value", "");
}

#[test]
fn a_double_click_acts_once_and_notices_and_errors_are_tidy() {
    let Some(site) = Site::start() else { return };
    let id = (site.daemon).json("rule add dst 198.18.0.1 then drop --observe")["id"].clone();
    let page = site.sign_in("night-shift");
    let notices = || page.run("return shown('.notice').length", &[]);
    page.visit(&format!("rules/{}", id.as_str().unwrap()));

    fail_requests(&page, "POST", "/enforce");
    for _ in 0..3 {
        page.press("Enforce");
        page.expect(Css("#notices"), "the disk is full");
    }
    assert_eq!(notices(), 1);

    // The second click comes after the first has failed, and the next two while one is under way.
    let click = aim_at(&page, "Enforce");
    click(1);
    page.until("the failure", || page.has_button("Enforce"));
    hold_answers(&page, "POST", "/enforce");
    click(2);
    assert!(page.has_button("Enforce"));
    click(1);
    click(1);
    page.until("the answer", || held_answers(&page) > 0);
    release_answers(&page);
    page.expect(Css("#notices"), "the rule is enforced");
    assert_eq!((notices(), held_answers(&page)), (json!(1), 0));

    page.visit("explain?packet=src 198.18.0.2 dst 198.18.0.1 proto upd");
    page.until("the error", || page.text(Css("mark")) == "upd");
    let text = page.text(Body);
    assert!(!text.contains(['^', '|']), "{text}");
}
