//! Measures the time until the console's pages are drawn, with a large table.
//!
//! `cargo bench -p floodwall --bench console`, as root and with Chromium.

use std::fs;
use std::net::Ipv4Addr;

use floodwall_testkit::e2e::browser::{self, Browser};
use floodwall_testkit::e2e::page::Page;
use floodwall_testkit::e2e::{Daemon, LOOPBACK_FILTER, free_address};
use floodwall_testkit::host::isolate;
use serde_json::json;

const RULES: u32 = 100_000;
const ROUNDS: usize = 7;
/// Each page's name, its route, and text that appears only once the daemon has answered.
const VIEWS: [(&str, &str, &str); 3] = [
    ("Overview", "", "100,000 active rules"),
    ("Rules", "rules", "dst 10.0.0.0 "),
    (
        "Rules for one address",
        "rules?address=10.1.134.159",
        "dst 10.1.134.159 ",
    ),
];
/// Returns the milliseconds from the start of the navigation to the frame after the text appears.
const TIME_TO_SHOW: &str = "return new Promise((resolve) => {
    const look = () => requestAnimationFrame(
        document.body.innerText.includes(arguments[0]) ? () => resolve(performance.now()) : look);
    look();
})";

fn main() {
    assert!(
        browser::is_installed() && isolate(),
        "this needs root and Chromium"
    );
    let api = free_address();
    let daemon = Daemon::start(&format!(
        "[api]\nlisten = '{api}'\n[filter]\nlinger = 0\n{LOOPBACK_FILTER}"
    ));
    let rules = (0..RULES)
        .map(|n| Ipv4Addr::from(0x0a00_0000 | n))
        .map(|host| format!("dst {host} proto udp sport 123 then drop\n"));
    let file = daemon.path("rules");
    fs::write(&file, String::from_iter(rules)).expect("the folder can be written");
    daemon.text(&format!("rule apply {}", file.display()));
    let token = daemon.text("token add bench");

    let browser = Browser::start();
    let page = Page(&browser);
    page.open(&format!("http://{api}/#token={}", token.trim()));
    page.until("signing in", || page.has_button("Sign out"));
    println!("| Page | Median, ms | Longest, ms |\n|---|--:|--:|");
    for (name, route, words) in VIEWS {
        let mut times = [(); ROUNDS].map(|()| {
            page.open("about:blank");
            browser.devtools("Network.clearBrowserCache", json!({}));
            page.open(&format!("http://{api}/#/{route}"));
            let time = page.run(TIME_TO_SHOW, &[words]);
            time.as_f64().expect("the script gives a number")
        });
        times.sort_by(f64::total_cmp);
        let (median, longest) = (times[ROUNDS / 2], times[ROUNDS - 1]);
        println!("| {name} | {median:.0} | {longest:.0} |");
    }
}
