//! Parses and prints rates with their units. A round trip preserves the float exactly.

use floodwall_flowspec::FlowCommunity;

use super::words::{Words, push};
use crate::parsing::{Diagnose, Parsed, offset_in};

/// The SI prefixes. Each is a thousand times the one before.
const MULTIPLES: [&str; 4] = ["", "k", "M", "G"];

#[derive(Clone, Copy)]
enum Unit {
    Packets,
    Bits,
    Bytes,
}

/// Reads the rate after `keyword`. Its unit may be a word of its own.
pub(super) fn parse<'a>(words: &mut Words<'a>, keyword: &'a str) -> Parsed<'a, FlowCommunity> {
    let line = words.rest();
    let word = words.value_of(keyword)?;
    let digits = word.find(|next: char| !next.is_ascii_digit() && next != '.');
    let (number, mut suffix) = word.split_at(digits.unwrap_or(word.len()));
    let is_unit = |word: &str| word.to_ascii_lowercase().ends_with("ps") || word.contains('/');
    if suffix.is_empty() && words.clone().next().is_some_and(is_unit) {
        suffix = words.next().unwrap_or(suffix);
    }
    let rate = &line[..offset_in(line, suffix) + suffix.len()];
    if suffix.starts_with(',') {
        return Err(rate.diagnose("has a comma; write a rate as in `1500pps` or `1.5kpps`"));
    }
    let malformed = || rate.diagnose("is not a rate, such as `10kpps` or `1.5Mbit/s`");
    let is_zero = number
        .parse::<f64>()
        .map(|_| number.bytes().all(|digit| digit <= b'0'))
        .map_err(|_| malformed())?;
    let (exponent, unit) = parse_unit(suffix).map_err(|complaint| rate.diagnose(complaint))?;
    // Scaling the decimal rather than the float rounds only once.
    let amount: f32 = format!("{number}e{exponent}")
        .parse()
        .map_err(|_| malformed())?;
    let amount = if matches!(unit, Unit::Bits) {
        amount / 8.0
    } else {
        amount
    };
    if amount.is_infinite() {
        return Err(rate.diagnose("is too large for a rate, and would limit nothing"));
    }
    if amount == 0.0 && !is_zero {
        return Err(rate.diagnose("is too small for a rate, and would drop everything"));
    }
    Ok(match unit {
        Unit::Packets => FlowCommunity::PacketRate(amount),
        Unit::Bits | Unit::Bytes => FlowCommunity::ByteRate(amount),
    })
}

/// Returns the power of ten and the unit. Letter case matters only where it changes the meaning.
fn parse_unit(suffix: &str) -> Result<(u8, Unit), &'static str> {
    let (exponent, name) = match suffix.as_bytes().first() {
        Some(b'k' | b'K') => (3, &suffix[1..]),
        Some(b'm' | b'M') => (6, &suffix[1..]),
        Some(b'g' | b'G') => (9, &suffix[1..]),
        _ => (0, suffix),
    };
    let unit = match name.to_ascii_lowercase().as_str() {
        "pps" => Unit::Packets,
        "bit/s" => Unit::Bits,
        "b/s" if name.starts_with('B') => Unit::Bytes,
        "b/s" | "bps" | "b" => {
            return Err(
                "could be bits or bytes; write the unit as `bit/s` or `B/s`, after k, M or G",
            );
        }
        "" => return Err("needs a unit: `pps`, `bit/s` or `B/s`, after k, M or G"),
        _ => return Err("has an unknown unit; write `pps`, `bit/s` or `B/s`, after k, M or G"),
    };
    if suffix.starts_with('m') {
        return Err("has `m`, which is a thousandth; write `M` for a million");
    }
    Ok((exponent, unit))
}

/// Appends a finite byte rate in bit/s, or in B/s if the number of bits would overflow the float.
pub(super) fn write_bytes(line: &mut String, rate: f32) {
    match rate * 8.0 {
        bits if bits.is_finite() => write(line, bits, "bit/s"),
        _ => write(line, rate, "B/s"),
    }
}

/// Appends the shortest decimal that parses back to `amount`, with an SI prefix and `unit`.
pub(super) fn write(line: &mut String, amount: f32, unit: &str) {
    let decimal = amount.to_string();
    let (whole, fraction) = decimal.split_once('.').unwrap_or((&decimal, ""));
    let thousands = ((whole.len() - 1) / 3).min(MULTIPLES.len() - 1);
    let (whole, moved) = whole.split_at(whole.len() - 3 * thousands);
    let fraction = format!(".{moved}{fraction}");
    let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
    push(
        line,
        format_args!("{whole}{fraction}{}{unit}", MULTIPLES[thousands]),
    );
}
