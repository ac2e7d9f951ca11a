//! Converts rates to nftables limits, which count whole bytes or packets a second, minute or hour.

/// The kernel multiplies a token bucket's bytes by its nanoseconds, which must fit in 64 bits.
const MAX_BYTE_RATE: f32 = 18e9;
/// The kernel rounds a packet's cost to whole nanoseconds, so higher rates are inaccurate.
const MAX_PACKET_RATE: f32 = 1e8;
/// The smallest token bucket in bytes. A bucket smaller than a packet would never pass it.
const JUMBO_FRAME: u64 = 9000;

pub(super) fn of_bytes(rate: f32) -> Result<String, String> {
    let (count, unit) = whole_count(rate, MAX_BYTE_RATE, "bytes")?;
    let burst = JUMBO_FRAME.saturating_sub(count);
    Ok(format!(
        "rate over {count} bytes/{unit} burst {burst} bytes"
    ))
}

pub(super) fn of_packets(rate: f32) -> Result<String, String> {
    let (count, unit) = whole_count(rate, MAX_PACKET_RATE, "packets")?;
    let burst = (rate / 10.0).ceil();
    Ok(format!("rate over {count}/{unit} burst {burst} packets"))
}

/// Returns the count and the shortest time unit in which the rate is within 0.1% of a whole number.
fn whole_count(rate: f32, max: f32, things: &str) -> Result<(u64, &'static str), String> {
    let in_unit = |(seconds, unit)| {
        let exact: f64 = f64::from(rate) * seconds;
        let near = (exact.round() - exact).abs() <= exact / 1000.0;
        (near && rate <= max).then_some((exact.round() as u64, unit))
    };
    let units = [(1.0, "second"), (60.0, "minute"), (3600.0, "hour")];
    (units.into_iter().find_map(in_unit))
        .ok_or_else(|| format!("a limit of {rate} {things} a second"))
}
