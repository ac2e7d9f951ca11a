//! Tests signing in and out, losing the daemon, and the content security policy.

use fantoccini::key::Key;
use rustix::process::Signal;

use crate::page::Part::{Role, Whole};
use crate::site::Site;
use crate::wire::FLOOD_RULE;

const ALERT: &str = "[role=alert]";

#[test]
fn only_a_good_token_signs_in_and_only_while_it_lasts() {
    let Some(site) = Site::start() else { return };
    site.add(FLOOD_RULE, "");
    let (page, secret) = (site.page(), site.token("night-shift"));
    page.open(&format!("{}#/rules", site.url()));
    page.fill("Token", &format!("{secret}0"));
    page.press("Sign in");
    page.expect(Role(ALERT), "wrong");
    assert!(!page.text(Whole).contains(FLOOD_RULE));

    page.fill("Token", &format!("{secret}{}", Key::Enter));
    page.expect(Role("header"), "night-shift");
    page.expect(Role("table"), FLOOD_RULE);

    page.press("Sign out");
    assert!(!page.text(Whole).contains(FLOOD_RULE));
    assert_eq!(
        page.run("return sessionStorage.length + localStorage.length", &[]),
        0
    );

    page.open(&format!("{}#token={secret}", site.url()));
    page.expect(Role("h1"), "Overview");
    assert_eq!(
        page.run("return location.href", &[]),
        format!("{}#/", site.url())
    );

    site.daemon.text("token del night-shift");
    page.visit("rules");
    page.expect(Role(ALERT), "deleted");
    assert!(page.offers("Sign in"));
}

#[test]
fn a_banner_tells_of_a_lost_daemon_until_it_is_back() {
    let Some(mut site) = Site::start() else {
        return;
    };
    let id = site.add(FLOOD_RULE, "before the crash");
    let page = site.sign_in("night-shift");
    page.visit(&format!("rules/{id}"));
    page.expect(Whole, "before the crash");
    assert_eq!(page.text(Role(ALERT)), "");

    site.daemon.signal(Signal::KILL);
    site.daemon.exit_status();
    site.page().expect(Role(ALERT), "daemon");
    site.page().expect(Whole, FLOOD_RULE);

    site.daemon.restart();
    site.add(FLOOD_RULE, "after the crash");
    let page = site.page();
    page.expect(Whole, "after the crash");
    page.until("the banner to go", || page.text(Role(ALERT)).is_empty());
}

#[test]
fn the_policy_stops_markup_and_inline_code_and_these_tests_would_notice() {
    let Some(site) = Site::start() else { return };
    let page = site.sign_in("night-shift");
    for (breach, complaint) in [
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
        page.run(breach, &[]);
        page.until(complaint, || {
            page.0
                .errors()
                .iter()
                .any(|error| error.contains(complaint))
        });
    }
}
