//! Tests signing in and out, losing the daemon, and the content security policy.

use floodwall_testkit::e2e::page::Key;
use floodwall_testkit::e2e::page::PagePart::{Body, Css};
use rustix::process::Signal;
use serde_json::json;

use crate::flood::FLOOD_RULE;
use crate::requests::{held_answers, hold_answers, release_answers};
use crate::site::Site;

const ALERT: &str = "[role=alert]";

#[test]
fn only_a_valid_token_signs_in_and_only_until_it_is_deleted() {
    let Some(site) = Site::start() else { return };
    site.add(FLOOD_RULE, "");
    let (page, secret) = (site.page(), site.token("night-shift"));
    page.open(&format!("{}#/rules", site.url()));
    page.fill("Token", &format!("{secret}0"));
    page.press("Sign in");
    page.expect(Css(ALERT), "wrong");
    assert!(!page.text(Body).contains(FLOOD_RULE));

    page.fill("Token", &format!("{secret}{}", Key::Enter));
    page.expect(Css("header"), "night-shift");
    page.expect(Css("table"), FLOOD_RULE);

    page.press("Sign out");
    assert!(!page.text(Body).contains(FLOOD_RULE));
    assert_eq!(
        page.run("return sessionStorage.length + localStorage.length", &[]),
        0
    );

    page.open(&format!("{}#token={secret}", site.url()));
    page.expect(Css("h1"), "Overview");
    assert_eq!(
        page.run("return location.href", &[]),
        format!("{}#/", site.url())
    );

    site.daemon.text("token del night-shift");
    page.visit("rules");
    page.expect(Css(ALERT), "deleted");
    assert!(page.has_button("Sign in"));
}

#[test]
fn a_token_that_expires_signs_out_and_says_so() {
    let Some(site) = Site::start() else { return };
    let page = site.page();
    page.open(&site.url());
    let secret = site.daemon.text("token add visitor --for 3s");
    page.open(&format!("{}#token={}", site.url(), secret.trim()));
    page.expect(Css(ALERT), "expired");
    page.fill("Token", &format!("{}{}", secret.trim(), Key::Enter));
    page.expect(Css(ALERT), "expired");
    assert!(page.has_button("Sign in"));
}

#[test]
fn signing_out_leaves_nothing_of_the_user() {
    let Some(site) = Site::start() else { return };
    let id = site.add(FLOOD_RULE, "");
    let page = site.sign_in("night-shift");
    page.visit(&format!("rules/{id}"));
    page.expect(Body, FLOOD_RULE);
    let store = "sessionStorage.setItem('draft', 'secret'); history.replaceState({ page: 2 }, '')";
    page.run(store, &[]);
    // The answer to the withdrawal comes only after the user has left.
    hold_answers(&page, "DELETE", "/rules");
    page.press("Withdraw");
    page.press("Withdraw it");
    page.until("the answer", || held_answers(&page) > 0);
    page.press("Sign out");
    release_answers(&page);
    let traces = "return [location.href, document.title, history.state, sessionStorage.length]";
    assert_eq!(
        page.run(traces, &[]),
        json!([site.url(), "Sign in · floodwall", null, 0])
    );
    assert_eq!(page.text(Css("#notices")), "");

    page.paste("Token", &site.token("day-shift"));
    page.run(
        "const [form] = document.forms; form.requestSubmit(); form.requestSubmit()",
        &[],
    );
    page.expect(Css("h1"), "Overview");
    assert_eq!(page.text(Css("#notices")), "");
}

#[test]
fn a_refused_token_keeps_the_page_but_only_its_own_user_keeps_the_drafts() {
    let Some(site) = Site::start() else { return };
    let id = site.add(FLOOD_RULE, "");
    let page = site.sign_in("night-shift");
    page.visit(&format!("rules/{id}"));
    page.run("sessionStorage.setItem('draft', 'mine')", &[]);
    for (next, draft) in [("night-shift", json!("mine")), ("day-shift", json!(null))] {
        page.press("Withdraw");
        page.expect(Css("dialog"), FLOOD_RULE);
        site.daemon.text("token del night-shift");
        page.expect(Css(ALERT), "deleted");
        assert!(!page.text(Body).contains(FLOOD_RULE));

        page.paste("Token", &site.token(next));
        page.press("Sign in");
        page.expect(Css(".summary"), FLOOD_RULE);
        assert_eq!(page.run("return sessionStorage.draft", &[]), draft);
    }
}

#[test]
fn a_banner_is_shown_while_the_daemon_is_down() {
    let Some(mut site) = Site::start() else {
        return;
    };
    let id = site.add(FLOOD_RULE, "before the crash");
    let page = site.sign_in("night-shift");
    page.visit(&format!("rules/{id}"));
    page.expect(Body, "before the crash");
    assert_eq!(page.text(Css(ALERT)), "");

    site.daemon.signal(Signal::KILL);
    site.daemon.exit_status();
    site.page().expect(Css(ALERT), "daemon");
    site.page().expect(Body, FLOOD_RULE);

    site.daemon.restart();
    site.add(FLOOD_RULE, "after the crash");
    let page = site.page();
    page.expect(Body, "after the crash");
    page.until("the banner to go", || page.text(Css(ALERT)).is_empty());
}

#[test]
fn policy_violations_and_script_errors_are_reported_to_these_tests() {
    let Some(site) = Site::start() else { return };
    let page = site.sign_in("night-shift");
    for (violation, message) in [
        (
            "document.body.setAttribute('style', 'color: red')",
            "Content Security Policy",
        ),
        (
            "try { document.body.innerHTML = '<p>' } catch {}",
            "TrustedHTML",
        ),
        (
            "import('./console/dom.js').then(({ update }) => setTimeout(update, 0, null, 'x'))",
            "TypeError",
        ),
    ] {
        page.run(violation, &[]);
        page.until(message, || {
            page.0.errors().iter().any(|error| error.contains(message))
        });
    }
}
