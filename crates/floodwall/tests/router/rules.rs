//! Adds, deletes and checks a rule in both IP versions at once.

use floodwall_syntax::parse_rule;
use floodwall_testkit::e2e::{Daemon, LENGTH, eventually};
use serde_json::Value;

use crate::addresses::both;

pub trait DualStackRules {
    /// Adds a local rule, which must be active as soon as the command returns.
    fn add(&self, rule: &str);
    fn delete(&self, rule: &str);
    /// Returns the `rule list` row with the match of `rule`, in one IP version, or null.
    fn row(&self, rule: &str) -> Value;
    /// Waits until the rule is in this state, and returns the reason for each IP version.
    fn expect_state(&self, rule: &str, state: &str) -> [Value; 2];
    /// Waits until the rule has counted exactly this many packets of the default length.
    fn expect_count(&self, rule: &str, packets: u64);
}

fn matching(rule: &str) -> &str {
    rule.split(" then ").next().unwrap()
}

impl DualStackRules for Daemon {
    #[track_caller]
    fn add(&self, rule: &str) {
        for rule in both(rule) {
            let printed = self.text(&format!("rule add {rule}"));
            assert!(
                printed.contains("(active)"),
                "{printed}{}",
                self.text("rule list")
            );
        }
    }

    #[track_caller]
    fn delete(&self, rule: &str) {
        for rule in both(rule) {
            self.text(&format!("rule del {}", matching(&rule)));
        }
    }

    fn row(&self, rule: &str) -> Value {
        let rule = parse_rule(&format!("{} then accept", matching(rule))).unwrap();
        let (nlri, listing) = (hex::encode(rule.nlri.as_bytes()), self.json("rule list"));
        let mut rows = listing.as_array().unwrap().iter();
        let found =
            rows.find(|row| row["nlri"] == nlri && row["family"] == rule.nlri.family().to_string());
        found.cloned().unwrap_or_default()
    }

    #[track_caller]
    fn expect_state(&self, rule: &str, state: &str) -> [Value; 2] {
        both(rule).map(|rule| {
            eventually(|| match self.row(&rule) {
                row if row["state"] == state => Ok(row["reason"].clone()),
                row => Err(format!("{rule} is not {state}: {row}\n{}", self.log())),
            })
        })
    }

    #[track_caller]
    fn expect_count(&self, rule: &str, packets: u64) {
        for rule in both(rule) {
            eventually(|| match self.row(&rule) {
                row if row["packets"] == packets && row["bytes"] == packets * LENGTH => Ok(()),
                row => Err(format!("{rule} has not counted {packets}: {row}")),
            });
        }
    }
}
