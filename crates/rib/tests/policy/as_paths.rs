//! Tests AS path patterns.

use floodwall_bgp::AsPath;
use floodwall_rib::policy::AsPathPattern;

use super::*;

fn is_match(expression: &str, asns: &[u32]) -> bool {
    let policy = policy([accept(|when| {
        when.as_path = Some(vec![expression.parse().unwrap()])
    })]);
    let path = PathAttributes {
        as_path: AsPath::sequence(asns.iter().copied()),
        ..PathAttributes::default()
    };
    run(&policy, HOST, &Arc::new(path)).is_ok()
}

#[test]
fn numbers_are_matched_whole() {
    type Paths = &'static [&'static [u32]];
    let cases: [(&str, Paths, Paths); 13] = [
        ("^$", &[&[]], &[&[1]]),
        (".*", &[&[], &[1, 2]], &[]),
        (
            "650",
            &[&[650], &[1, 650, 2]],
            &[&[], &[6500], &[1650], &[649, 651]],
        ),
        (
            "^65001_",
            &[&[65001], &[65001, 2]],
            &[&[2, 65001], &[650011]],
        ),
        (
            "_65001$",
            &[&[65001], &[2, 65001]],
            &[&[65001, 2], &[165001]],
        ),
        ("^1 .* 3$", &[&[1, 3], &[1, 2, 2, 3]], &[&[1], &[1, 3, 2]]),
        ("^1(_1)*$", &[&[1], &[1, 1, 1]], &[&[], &[11], &[1, 2]]),
        ("^10+$", &[&[10, 10]], &[&[100]]),
        ("^(1|2 3) 4?$", &[&[1], &[2, 3, 4]], &[&[2, 4], &[1, 4, 4]]),
        ("^.{2,3}$", &[&[1, 2], &[1, 2, 3]], &[&[1], &[1, 2, 3, 4]]),
        (
            "10-20 15",
            &[&[10, 15], &[15, 15], &[20, 15]],
            &[&[9, 15], &[21, 15], &[15, 16]],
        ),
        (
            "[5, 4200000000-4294967295]",
            &[&[5], &[u32::MAX]],
            &[&[6], &[4199999999]],
        ),
        ("^[^1 7-9]$", &[&[2], &[6], &[10]], &[&[1], &[8], &[]]),
    ];
    for (expression, fitting, others) in cases {
        for (paths, expected) in [(fitting, true), (others, false)] {
            for path in paths {
                assert_eq!(
                    is_match(expression, path),
                    expected,
                    "{expression} on {path:?}"
                );
            }
        }
    }
}

/// A backtracking matcher would never finish this.
#[test]
fn nested_repeats_are_safe_on_a_long_path() {
    assert!(!is_match("^(1+ 1*)+ 2$", &[1; 5000]));
}

#[test]
fn what_is_written_about_digits_or_is_malformed_is_refused() {
    let cases = [
        ("", "the empty path is `^$`"),
        ("1|", "fits every path"),
        ("^65001_[0-9]+$", "any AS is `.`"),
        ("6500.", "not by digit"),
        ("6500[1-3]", "not by digit"),
        ("6500(1|2)", "not by digit"),
        ("65001_?", "straight after"),
        ("\\d+", "`\\` has no meaning"),
        ("é", "`é` has no meaning"),
        ("1{x}", "`x` has no meaning"),
        ("20-10", "rising range"),
        ("4294967296", "is not an AS"),
        ("[1", "`]` is missing"),
        ("[]", "needs an AS"),
        ("(1", "group"),
        ("(?1)", "repetition"),
        ("((.{1000}){1000}){1000}", "size limit"),
    ];
    for (expression, expected) in cases {
        let error = expression.parse::<AsPathPattern>().unwrap_err().to_string();
        assert!(error.contains(expected), "{expression}: {error}");
    }
}
