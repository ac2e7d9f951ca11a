//! The rules and the blackhole that the console demo starts with.

use floodwall_syntax::parse_rule;
use serde::de::IgnoredAny;
use serde_json::json;

use super::flows::MAIL;
use super::testbed::Testbed;

/// The customer who runs the game server, and its prefix.
pub const CUSTOMER: &str = "game-host";
pub const CUSTOMER_PREFIX: &str = "198.18.7.0/24";

/// The rule that the user is invited to add. It stops the one flood that has no rule.
pub const RULE_TO_TRY: &str = "dst 198.18.0.1 proto udp sport 389 then drop";
const DETECTOR_RULE: &str = "dst 198.18.0.53 proto udp sport 53 length >=512 then drop";
/// The web shop's quota has room for only the first.
const SHOP_RULES: [&str; 2] = [
    "dst 198.18.8.10 proto udp sport 11211 then drop",
    "dst 198.18.8.10 proto udp sport 389 then drop",
];

#[derive(serde::Serialize)]
struct LocalRule {
    rule: &'static str,
    comment: &'static str,
    #[serde(rename = "for")]
    lifetime: Option<&'static str>,
    observe: bool,
}

const LOCAL_RULES: [LocalRule; 4] = [
    LocalRule {
        rule: "dst 198.18.0.1 proto udp sport 11211 then drop",
        comment: "Reflected memcached at the web server",
        lifetime: None,
        observe: false,
    },
    LocalRule {
        rule: "dst 198.18.7.20 proto udp sport 123 then limit 200pps",
        comment: "Reflected NTP; the game server still needs the time",
        lifetime: Some("6h"),
        observe: false,
    },
    LocalRule {
        rule: "dst 198.18.7.0/24 proto udp sport 1900 then drop",
        comment: "Looks like reflected SSDP: see the samples, then enforce",
        lifetime: Some("2h"),
        observe: true,
    },
    LocalRule {
        rule: "dst 198.18.0.0/24 proto udp sport 19 then drop",
        comment: "Reflected chargen, nearly over",
        lifetime: Some("9m"),
        observe: false,
    },
];

/// Has the neighbours announce their rules, and adds the blackhole and the local rules. Those for
/// the customer's prefix are added with its token.
pub fn add_initial(testbed: &mut Testbed, customer_token: &str) -> anyhow::Result<()> {
    let customer = testbed.client(customer_token)?;
    for local in LOCAL_RULES {
        match local.rule.starts_with("dst 198.18.7.") {
            true => _ = customer.post_json("/rules", &local)?,
            false => _ = testbed.daemon.post::<IgnoredAny>("/rules", &json!(local))?,
        }
    }
    testbed.detector.announce(&parse_rule(DETECTOR_RULE)?)?;
    for rule in SHOP_RULES {
        testbed.shop.announce(&parse_rule(rule)?)?;
    }
    let comment = "The old mail server, which only the flood still uses";
    let blackhole = json!({ "prefix": MAIL, "for": "2h", "comment": comment });
    testbed
        .daemon
        .post::<IgnoredAny>("/blackholes", &blackhole)?;
    Ok(())
}

/// Returns how many of the initial rules the daemon announces to the edge router.
pub fn announced_count() -> usize {
    let from_the_shop = 1;
    LOCAL_RULES.iter().filter(|rule| !rule.observe).count() + from_the_shop
}
