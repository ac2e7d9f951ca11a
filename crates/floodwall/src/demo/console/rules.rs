//! The rules that the console demo starts with.

use floodwall_syntax::parse_rule;
use serde::de::IgnoredAny;
use serde_json::json;

use super::testbed::Testbed;

/// The prefix of the customer who runs the game server.
pub const CUSTOMER_PREFIX: &str = "198.18.7.0/24";

/// The rule that the user is invited to add. It stops the one flood that has no rule.
pub const RULE_TO_TRY: &str = "dst 198.18.0.1 proto udp sport 389 then drop";
const DETECTOR_RULE: &str = "dst 198.18.0.53 proto udp sport 53 length >=512 then drop";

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

/// Has the detector announce its rule, and adds the local rules.
pub fn add_initial(testbed: &mut Testbed) -> anyhow::Result<()> {
    testbed.detector.announce(&parse_rule(DETECTOR_RULE)?)?;
    for rule in LOCAL_RULES {
        testbed.daemon.post::<IgnoredAny>("/rules", &json!(rule))?;
    }
    Ok(())
}

/// Returns how many of the initial rules the daemon announces to the edge router.
pub fn announced_count() -> usize {
    LOCAL_RULES.iter().filter(|rule| !rule.observe).count()
}
