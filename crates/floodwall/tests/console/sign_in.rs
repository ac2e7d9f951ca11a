//! Tests signing in and out, losing the daemon, and the content security policy.

use floodwall_testkit::e2e::page::Key;
use floodwall_testkit::e2e::page::PagePart::{Body, Css};
use rustix::process::Signal;

use crate::fixture::Fixture;
use crate::flood::FLOOD_RULE;

const ALERT: &str = "[role=alert]";

#[test]
fn only_a_valid_token_signs_in_and_only_until_it_is_deleted() {
    let Some(fixture) = Fixture::start() else {
        return;
    };
    fixture.add(FLOOD_RULE, "");
    let (page, secret) = (fixture.page(), fixture.token("night-shift"));
    page.open(&format!("{}#/rules", fixture.url()));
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

    page.open(&format!("{}#token={secret}", fixture.url()));
    page.expect(Css("h1"), "Overview");
    assert_eq!(
        page.run("return location.href", &[]),
        format!("{}#/", fixture.url())
    );

    fixture.daemon.text("token del night-shift");
    page.visit("rules");
    page.expect(Css(ALERT), "deleted");
    assert!(page.has_button("Sign in"));
}

#[test]
fn a_banner_is_shown_while_the_daemon_is_down() {
    let Some(mut fixture) = Fixture::start() else {
        return;
    };
    let id = fixture.add(FLOOD_RULE, "before the crash");
    let page = fixture.sign_in("night-shift");
    page.visit(&format!("rules/{id}"));
    page.expect(Body, "before the crash");
    assert_eq!(page.text(Css(ALERT)), "");

    fixture.daemon.signal(Signal::KILL);
    fixture.daemon.exit_status();
    fixture.page().expect(Css(ALERT), "daemon");
    fixture.page().expect(Body, FLOOD_RULE);

    fixture.daemon.restart();
    fixture.add(FLOOD_RULE, "after the crash");
    let page = fixture.page();
    page.expect(Body, "after the crash");
    page.until("the banner to go", || page.text(Css(ALERT)).is_empty());
}

#[test]
fn policy_violations_and_script_errors_are_reported_to_these_tests() {
    let Some(fixture) = Fixture::start() else {
        return;
    };
    let page = fixture.sign_in("night-shift");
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
