//! Lays out the lines of `floodwall top` for a screen of any size.

use floodwall_api_types::{Attack, BusyRule, RECENT_POINTS, Series, Traffic};
use floodwall_daemon::text::printable;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// The bars of a sparkline. The lowest is used only for a rate of zero.
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// The most attacks that get a line each.
pub const MAX_ATTACKS: usize = 3;

/// The size of the screen, in character cells.
#[derive(Clone, Copy)]
pub struct Size {
    pub columns: usize,
    pub rows: usize,
}

impl Size {
    pub const UNLIMITED: Self = Self {
        columns: usize::MAX,
        rows: usize::MAX,
    };

    /// Cuts `lines` to this size, and escapes the control characters in them.
    fn fit(self, lines: Vec<String>) -> Vec<String> {
        let lines = lines.iter().take(self.rows);
        (lines.map(|line| truncate(printable(line.trim_end_matches(' ')), self.columns))).collect()
    }
}

/// Returns the totals and the attacks under way, followed by as many rules as fit.
pub fn lines(traffic: &Traffic, attacks: &[Attack], size: Size) -> Vec<String> {
    // A token with prefixes gets only `matched`, and any other only the rest.
    let series = [
        ("Passed", &traffic.passed),
        ("Dropped", &traffic.dropped),
        ("Limited", &traffic.limited),
        ("Matched", &traffic.matched),
    ];
    let totals = Vec::from_iter(
        (series.into_iter()).filter_map(|(name, series)| Some(total(name, series.as_ref()?))),
    );
    if totals.is_empty() {
        return size.fit(vec!["This daemon filters no interface.".into()]);
    }
    let mut lines = match totals.join("   ") {
        line if line.len() <= size.columns => vec![line],
        _ => totals,
    };
    lines.extend(attacks.iter().take(MAX_ATTACKS).map(|attack| {
        let (id, victim, vectors) = (attack.id, &attack.victim, attack.vectors.join(", "));
        let (rate, rules) = (attack.arriving, attack.rule_summary());
        format!("Attack {id} on {victim}: {vectors}; {rate}; rules: {rules}")
    }));
    if attacks.len() > MAX_ATTACKS {
        lines.push("More are under way: see `floodwall attack list --under-way`.".into());
    }
    lines.push(String::new());
    match traffic.rules.is_empty() {
        true => lines.push("No rule has matched a packet in the last five minutes.".into()),
        false => add_table(&mut lines, &traffic.rules, size),
    }
    size.fit(lines)
}

/// Returns the screen that replaces the rates while the daemon does not respond.
pub fn daemon_lost(cause: &anyhow::Error, size: Size) -> Vec<String> {
    let mut lines = vec!["Lost the daemon. Trying again; q quits.".into(), "".into()];
    lines.extend(format!("{cause:#}").split(": ").map(String::from));
    size.fit(lines)
}

fn total(name: &str, series: &Series) -> String {
    let latest = |rates: &[f32]| rates.last().map_or("-".into(), |&rate| si_format(rate));
    let (packets, bits) = (latest(&series.packets), latest(&series.bits));
    format!("{name} {packets} pps {bits} bps")
}

fn add_table(lines: &mut Vec<String>, rules: &[BusyRule], size: Size) {
    // Ids can be shortened, because commands accept a prefix of an id.
    let (id_width, bars) = match size.columns {
        ..60 => (0, 0),
        60..80 => (8, 0),
        80..120 => (8, 10),
        _ => (16, 15),
    };
    let states = rules.iter().map(|busy| busy.rule.state.len());
    let state_width = states.max().unwrap_or_default();
    let row = |[id, packets, bits, trend, state, rule]: [&str; 6]| {
        let cells = [
            format!("{id:id_width$.id_width$}"),
            format!("{packets:>5}"),
            format!("{bits:>5}"),
            format!("{trend:bars$.bars$}"),
            format!("{state:state_width$}"),
            rule.into(),
        ];
        Vec::from_iter(cells.into_iter().filter(|cell| !cell.is_empty())).join("  ")
    };
    lines.push(row(["ID", "PPS", "BPS", "LAST 5 MIN", "STATE", "RULE"]));
    let mut spare_rows = size.rows.saturating_sub(lines.len() + rules.len());
    for busy in rules {
        let (rule, trend) = (&busy.rule, sparkline(&busy.recent, bars));
        let (packets, bits) = (si_format(busy.packet_rate), si_format(busy.bit_rate));
        let text = &rule.record.rule;
        let line = row([&rule.id, &packets, &bits, &trend, &rule.state, text]);
        match (rule.comment.as_deref()).map(|comment| format!("  # {}", printable(comment))) {
            Some(comment) if spare_rows > 0 && line.width() + comment.width() > size.columns => {
                spare_rows -= 1;
                lines.extend([line, comment]);
            }
            comment => lines.push(line + &comment.unwrap_or_default()),
        }
    }
}

/// Draws five minutes as `cells` bars, each the peak of its interval. Missing history is blank.
fn sparkline(rates: &[f32], cells: usize) -> String {
    if cells == 0 {
        return String::new();
    }
    let peak = |rates: &[f32]| rates.iter().copied().fold(f32::MIN_POSITIVE, f32::max);
    let (highest, steps) = (peak(rates), (BARS.len() - 1) as f32);
    let intervals = rates.rchunks(RECENT_POINTS.div_ceil(cells)).take(cells);
    let bars = intervals
        .rev()
        .map(|interval| match interval.iter().any(|&rate| rate > 0.0) {
            true => BARS[(peak(interval) / highest * steps).ceil().min(steps) as usize],
            false => BARS[0],
        });
    format!("{:>cells$}", String::from_iter(bars))
}

/// Formats a number as up to three digits and an SI prefix, such as `12.3k`.
fn si_format(mut value: f32) -> String {
    let mut prefixes = ["k", "M", "G", "T"].into_iter();
    let mut prefix = "";
    while value >= 999.5
        && let Some(next) = prefixes.next()
    {
        (value, prefix) = (value / 1000.0, next);
    }
    let decimals =
        usize::from(value < 99.95 && (!prefix.is_empty() || value > 0.0 && value < 9.95));
    format!("{value:.decimals$}{prefix}")
}

/// Shortens `line` to `columns` cells, ending it with an ellipsis if it was longer.
fn truncate(line: String, columns: usize) -> String {
    if line.width() <= columns {
        return line;
    }
    let mut width = 0;
    let kept = line.chars().take_while(|character| {
        width += character.width().unwrap_or_default();
        width < columns
    });
    kept.chain(['…']).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn traffic(comment: &str, rules: usize) -> Traffic {
        let series = json!({"packets": [1, 12_345], "bits": [1, 999_600_000]});
        let recent = [[0.0; 15], [1.0; 15], [100.0; 15]].concat();
        let rule = json!({"id": "5y5fqvn77br8dt07", "family": "flow4", "nlri": "", "communities": [],
            "rule": "dst 192.0.2.1 then drop", "from": "local", "state": "active", "observe": false,
            "packets": 1, "bytes": 1, "comment": comment,
            "packet_rate": 100, "bit_rate": 80_000, "recent": recent});
        let traffic = json!({"now": 4, "times": [2, 4], "rules": vec![rule; rules],
            "passed": series, "dropped": {"packets": [0], "bits": [0]}, "limited": series});
        serde_json::from_value(traffic).unwrap()
    }

    #[test]
    fn a_comment_takes_a_line_of_its_own_only_if_no_rule_needs_it() {
        let (columns, rows) = (80, 6);
        assert_eq!(
            lines(
                &traffic("NTP from\neverywhere", 2),
                &[],
                Size { columns, rows }
            ),
            [
                "Passed 12.3k pps 1.0G bps   Dropped 0 pps 0 bps   Limited 12.3k pps 1.0G bps",
                "",
                "ID          PPS    BPS  LAST 5 MIN  STATE   RULE",
                "5y5fqvn7    100  80.0k         ▁▂█  active  dst 192.0.2.1 then drop",
                "  # NTP from\\neverywhere",
                "5y5fqvn7    100  80.0k         ▁▂█  active  dst 192.0.2.1 then drop  # NTP from…",
            ]
        );
    }

    #[test]
    fn lines_fit_every_screen_size() {
        let traffic = traffic(&"洪水\u{1b}e\u{301}\u{202e}".repeat(20), 3);
        for (columns, rows) in (1..200).flat_map(|columns| [1, 5, 30].map(|rows| (columns, rows))) {
            let lines = lines(&traffic, &[], Size { columns, rows });
            assert!((1..=rows).contains(&lines.len()));
            for line in lines {
                assert!(
                    line.width() <= columns && printable(&line) == line,
                    "{line:?}"
                );
            }
        }
    }

    #[test]
    fn rates_take_five_cells_at_most() {
        let rates = [0.0, 0.5, 9.96, 999.4, 999.6, 99_960.0, 4.2e9];
        let expected = ["0", "0.5", "10", "999", "1.0k", "100k", "4.2G"];
        assert_eq!(rates.map(si_format), expected);
    }
}
