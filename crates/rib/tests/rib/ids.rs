//! Tests rule ids.

use floodwall_rib::{IdPrefix, RuleId};

use crate::*;

/// The expected values come from Python's hashlib.
#[test]
fn ids_never_change() {
    let id = |family, components| RuleId::of(&rule(family, components)).to_string();
    assert_eq!(
        id(Family::Flow4, "0120c612000103811106817b"),
        "5y5fqvn77br8dt07"
    );
    assert_eq!(id(Family::Flow4, "038106"), "wveejx632244nh55");
    assert_eq!(id(Family::Flow6, "038106"), "sf0ab4tz8a7251m8");
}

#[test]
fn a_leading_part_finds_an_id_in_either_case() {
    let id = RuleId::of(&rule(Family::Flow4, "038106"));
    let finds = |text: &str| id.starts_with(&text.parse().unwrap());
    assert!(finds("w") && finds("WVEE") && finds("wveejx632244nh55"));
    assert!(!finds("veej"));
    for text in ["", "wveejx632244nh550", "wv/..", "é"] {
        assert!(text.parse::<IdPrefix>().is_err(), "{text}");
    }
}
