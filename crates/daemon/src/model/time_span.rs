//! Reading a length of time, such as `10m`.

use std::time::Duration;

/// humantime panics if the parts add up to exactly 2^64 seconds. These bounds prevent that.
const MAX_OCTETS: usize = 64;
const MAX_DIGITS: usize = 10;

/// Returns the length of time, or an error message for the user.
pub fn parse(text: &str) -> Result<Duration, String> {
    let mut units = text.split(|next: char| !next.is_alphabetic());
    if units.any(|unit| unit == "M") {
        return Err("`M` could be minutes or months: write `m` or `months`".into());
    }
    // humantime skips spaces inside a number, so digits are counted across them.
    let mut numbers = text.split(char::is_alphabetic);
    let is_long = |number: &str| number.bytes().filter(u8::is_ascii_digit).count() > MAX_DIGITS;
    let span = match text.len() > MAX_OCTETS || numbers.any(is_long) {
        true => Err(humantime::DurationError::NumberOverflow),
        false => humantime::parse_duration(text),
    };
    span.map_err(|error| {
        format!("{text:?} is not a length of time such as 90s, 10m, 1h30m or 2d: {error}")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_past_the_longest_time_is_an_error() {
        let in_years = "9999999999y".repeat(58) + "4542046148y 19767615s 1000ms";
        for text in [
            "18446744073709551615s 1000ms",
            "18446 74407 37095 51615s 1000ms",
            &in_years,
        ] {
            assert!(parse(text).unwrap_err().contains("too large"), "{text}");
        }
        assert_eq!(parse("1h 30m"), Ok(Duration::from_secs(5400)));
    }
}
