//! Tests what the console shows after a restart so quick that none of its requests fails.

use std::time::UNIX_EPOCH;

use floodwall_testkit::e2e::page::PagePart::{Body, Css, Region};
use rustix::process::Signal;
use serde_json::Value;

use crate::figures::{expect_count, expect_rate};
use crate::flood::FLOOD_RULE;
use crate::site::Site;

/// Keeps the chart within the test's reach.
const WATCH_CHART: &str = "const Plot = uPlot;
    window.uPlot = Object.assign(function (...given) { return window.plot = new Plot(...given) }, Plot);";

/// Restarts the daemon while the page's requests are held back, and sends packets meanwhile.
fn restart(site: &mut Site, lingers: bool) {
    let hold = "const real = fetch;
        const released = new Promise((resolve) => window.release = resolve);
        window.fetch = (request) => released.then(() => real(request))";
    site.page().run(hold, &[]);
    site.daemon.end_with(Signal::TERM);
    match lingers {
        true => site.victim().expect_dropped(2000),
        false => site.victim().expect_passed(50),
    }
    site.daemon.restart();
    site.page().run("release()", &[]);
}

fn start(lingers: bool) -> Option<(Site, String)> {
    let mut site = Site::start()?;
    if lingers {
        site.daemon.edit_config("linger = 0", "linger = '1m'");
        site.daemon.stop();
        site.daemon.restart();
    }
    let id = site.add(FLOOD_RULE, "");
    site.sign_in("night-shift");
    Some((site, id))
}

fn expect_a_rule_to_start_afresh(site: &mut Site, id: &str, lingers: bool) {
    let (page, victim) = (site.page(), site.victim());
    page.visit(&format!("rules/{id}"));
    let mut sent = 0;
    page.until("a sample", || {
        victim.expect_dropped(10);
        sent += 10;
        page.text(Region("Recent samples")).contains("198.18.0.2")
    });
    expect_count(&page, sent);
    assert!(!page.text(Body).contains("restarted"));

    restart(site, lingers);
    let (page, victim) = (site.page(), site.victim());
    page.expect(Body, "The daemon restarted at");
    expect_count(&page, 0);
    page.expect(Region("Counters"), "when the daemon started");
    page.expect(Region("Recent samples"), "Waiting for a packet");
    let mut flood = victim.flood(500);
    page.expect(Region("Recent samples"), "dropped src 198.19.200.");
    assert!(!page.text(Region("Recent samples")).contains("198.18.0.2"));
    page.visit("");
    expect_rate(&page, "Traffic", "Dropped", 500.0, 1400.0);
    flood.stop();
    assert_eq!(flood.received(), 0);
    page.visit(&format!("rules/{id}"));
    expect_count(&page, flood.sent());
}

fn expect_the_chart_to_start_afresh(site: &mut Site, lingers: bool) {
    let chart = |site: &Site| site.page().run("return window.plot?.data", &[]);
    let numbers = |series: &Value| {
        let values = series.as_array().into_iter().flatten();
        Vec::from_iter(values.filter_map(Value::as_f64))
    };
    let (times, dropped) = (0, 2);
    site.page().run(WATCH_CHART, &[]);
    site.page().visit("");
    site.page().until("the flood on the chart", || {
        numbers(&chart(site)[dropped]).iter().any(|&it| it > 400.0)
    });

    let before = UNIX_EPOCH.elapsed().unwrap().as_secs() as f64;
    restart(site, lingers);
    let page = site.page();
    page.expect(Body, "The daemon has restarted 2 times");
    page.until("a chart that begins at the restart", || {
        numbers(&chart(site)[times]).first() > Some(&before)
    });
    // What a lingering filter dropped without a daemon is no burst of the present.
    assert!(numbers(&chart(site)[dropped]).iter().all(|&it| it == 0.0));
    page.expect(Region("Busiest rules"), "since the daemon started");
    page.press("Dismiss");
    assert_eq!(page.text(Css("#restarted")), "");
}

fn expect_a_fresh_start(lingers: bool) {
    let Some((mut site, id)) = start(lingers) else {
        return;
    };
    expect_a_rule_to_start_afresh(&mut site, &id, lingers);
    expect_the_chart_to_start_afresh(&mut site, lingers);
    // The next test on this veth must not find a filter there.
    site.daemon.stop();
}

#[test]
fn a_restart_is_announced_and_the_figures_start_afresh() {
    expect_a_fresh_start(false);
}

#[test]
fn the_figures_start_afresh_behind_a_lingering_filter_too() {
    expect_a_fresh_start(true);
}

#[test]
fn a_rate_that_is_not_yet_measured_is_not_shown_as_zero() {
    let Some((site, id)) = start(false) else {
        return;
    };
    // A busy host misses the daemon's first two seconds, so its answers are put back to them.
    let rewind = "const real = fetch;
        window.fetch = async (request) => {
            const response = await real(request);
            if (!request.url.includes('/traffic')) return response;
            const none = { packets: [], bits: [] };
            const now = Math.floor(Date.parse(response.headers.get('Floodwall-Started')) / 1000);
            const first = { now, times: [], passed: none, dropped: none, limited: none, rules: [] };
            return Response.json({ ...await response.json(), ...first });
        }";
    let page = site.page();
    page.run(rewind, &[]);
    page.visit(&format!("rules/{id}"));
    page.expect(Region("Counters"), "Now – ");
    page.visit("");
    page.expect(Region("Traffic"), "Dropped – ");
}
