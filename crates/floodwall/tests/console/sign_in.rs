//! Tests signing in and out, losing the daemon, and the content security policy.

use floodwall_testkit::e2e::page::Key;
use floodwall_testkit::e2e::page::PagePart::{Body, Css};
use rustix::process::Signal;

use crate::flood::FLOOD_RULE;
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
