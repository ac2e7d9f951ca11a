//! Reads the figures that a page shows.

use floodwall_testkit::e2e::page::Page;
use floodwall_testkit::e2e::page::PagePart::Region;

/// Returns the number that follows `label` in a region, such as 1200 for `1.2 kpps` or `1,200`.
/// With `skip` at 1, returns the number after that.
pub fn figure(page: &Page, region: &str, label: &str, skip: usize) -> Option<f64> {
    let text = page.text(Region(region));
    let words = Vec::from_iter(text.split_once(label)?.1.split_whitespace());
    let number: f64 = words.get(2 * skip)?.replace(',', "").parse().ok()?;
    let scale = match words.get(2 * skip + 1).copied() {
        Some("kpps" | "kbit/s") => 1e3,
        Some("Mbit/s") => 1e6,
        _ => 1.0,
    };
    Some(number * scale)
}

/// Waits until a region shows a rate of packets of this length. The sender is late when the host is
/// busy, so the rate may be off by a tenth.
#[track_caller]
pub fn expect_rate(page: &Page, region: &str, label: &str, packets: f64, length: f64) {
    let is_near = |skip, expected: f64| {
        figure(page, region, label, skip).is_some_and(|it| (it - expected).abs() <= expected / 10.0)
    };
    page.until(&format!("{label} to be {packets} pps"), || {
        is_near(0, packets) && is_near(1, packets * length * 8.0)
    });
}

/// Waits until a rule's page has counted exactly this many packets.
#[track_caller]
pub fn expect_count(page: &Page, packets: u64) {
    page.until(&format!("a count of {packets}"), || {
        figure(page, "Counters", "Packets in all", 0) == Some(packets as f64)
    });
}
