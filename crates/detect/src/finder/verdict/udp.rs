//! The tests of UDP that need a baseline.

use super::{Context, FORGED, NO_SESSIONS, ONE_SHAPE, REFLECTED, Verdict, is_scattered};
use crate::baseline::ServiceKey;
use crate::finder::traits::Traits;
use crate::reflectors::{
    DNS, NTP, OrdinaryUse, QUIC, has_changing_source_ports, has_no_udp_service, reflector_at,
};
use crate::sample::DESTINATION;

/// The length of an IPv6 datagram with no data, which is shorter than any tunnel's packet.
const EMPTY_DATAGRAM: u16 = 48;
const RANDOM_PORTS: &str = "The datagrams go to random ports.";
const CLOSED_PORT: &str = "The datagrams go to a port that has no UDP service.";

/// Judges what would pass as a transfer, if it carried data to a port that could take it.
pub fn in_few_flows(key: &ServiceKey, traits: &Traits, context: &Context) -> Verdict {
    let is_closed = key.ports[DESTINATION].is_some_and(has_no_udp_service);
    match (is_closed, context.is_well_known && traits.has_one_length) {
        _ if !key.kind.is_udp() => Verdict::Harmless,
        (_, true) if traits.median_length <= EMPTY_DATAGRAM => {
            Verdict::Flood("The datagrams carry next to no data.")
        }
        (true, true) => Verdict::Flood(CLOSED_PORT),
        // A tunnel may use such a port to get through firewalls.
        (true, false) => Verdict::Unsure(CLOSED_PORT),
        (false, _) => Verdict::Harmless,
    }
}

/// Returns why the datagrams are a flood, if they are.
pub fn against_baseline(
    key: &ServiceKey,
    traits: &Traits,
    context: &Context,
) -> Option<&'static str> {
    let Context { is_well_known, .. } = *context;
    let (holds, reason) = match key.ports {
        [Some(QUIC), None] | [None, Some(QUIC)] if context.is_crowd => return None,
        [Some(port), to] if to != Some(port) && is_reflection(port, traits, context) => {
            (true, REFLECTED)
        }
        // QUIC's clients never use its port.
        [Some(QUIC), Some(QUIC)] => (traits.has_sources(100), REFLECTED),
        [_, Some(port)] if has_no_udp_service(port) => (
            traits.has_sources(20)
                || traits.has_slow_flows
                || is_well_known && traits.has_one_length,
            CLOSED_PORT,
        ),
        // These are ordinary answers, as they are no reflection.
        [Some(DNS | NTP | QUIC), None] => return None,
        // An NTP server's clients are as many, and as alike, as a flood's sources.
        [_, Some(NTP)] if traits.median_length < 200 => return None,
        [_, Some(port)] if has_changing_source_ports(port) => (
            is_well_known && (context.is_usual_port || traits.is_uniform) && traits.has_no_sessions
                || port == QUIC && traits.is_uniform && traits.is_forged,
            NO_SESSIONS,
        ),
        _ => return unlike_a_service(key, traits, context),
    };
    holds.then_some(reason)
}

/// The tests for ports of which nothing is known.
fn unlike_a_service(key: &ServiceKey, traits: &Traits, context: &Context) -> Option<&'static str> {
    let [from, to] = key.ports;
    let is_to_any_port = key.ports == [None; 2];
    let is_to_one_port = from.is_none() && to.is_some();
    // Peers of a VPN or a mesh have the same port at both ends, and packets of any length.
    let is_between_peers = from.is_some() && from == to;
    // Full-size packets are alike in any bulk transfer, so they need more sources.
    let is_one_shape =
        traits.is_uniform && traits.has_sources(if traits.is_full_size() { 1000 } else { 100 });
    let is_sprayed = traits.has_random_ports
        && traits.flows.at_least >= 500.0
        && (traits.has_flows_each(20) || traits.has_sources(1000))
        && !(traits.is_uniform && traits.may_be_calls());
    let at_any_host = [
        (traits.is_forged, FORGED),
        (is_to_any_port && is_scattered(traits), RANDOM_PORTS),
        (is_one_shape && traits.has_no_sessions, ONE_SHAPE),
    ];
    let at_well_known_host = [
        (is_to_any_port && is_sprayed, RANDOM_PORTS),
        (is_one_shape && !traits.may_be_calls(), ONE_SHAPE),
        (
            to.is_none() && traits.has_random_ports && traits.has_slow_flows,
            RANDOM_PORTS,
        ),
        (to.is_some() && traits.has_slow_flows, NO_SESSIONS),
        (
            !is_between_peers && traits.has_random_lengths && traits.has_sources(100),
            "Many sources send datagrams of random lengths.",
        ),
        (
            is_to_one_port
                && traits.has_one_length
                && traits.has_flows_each(200)
                && !traits.may_be_calls(),
            "A few sources send packets of one length from ever new ports.",
        ),
        (
            is_to_one_port
                && context.is_interactive
                && context.share >= 0.75
                && traits.has_sources(100),
            "New sources send none of the packets that the service's clients do.",
        ),
    ];
    let further = (at_well_known_host.into_iter()).filter(|_| context.is_well_known);
    let mut tests = at_any_host.into_iter().chain(further);
    tests.find(|test| test.0).map(|test| test.1)
}

fn is_reflection(port: u16, traits: &Traits, context: &Context) -> bool {
    let Context { is_well_known, .. } = *context;
    let is_answers = reflector_at(port).is_some_and(|it| it.ordinary_use == OrdinaryUse::Answers);
    match port {
        // Short answers are what any resolver or NTP client gets.
        DNS => {
            let is_long = traits.median_length >= 512 && context.share >= 0.6;
            traits.has_sources(100) && (is_well_known || is_long)
                || is_well_known && is_long && traits.flows.unique_share >= 0.9
        }
        NTP => traits.has_sources(100) && is_well_known,
        QUIC => traits.has_sources(500) && traits.has_no_sessions,
        _ if traits.has_sources(1000) && (is_well_known || is_answers) => true,
        _ => {
            let is_short_shape = traits.is_uniform
                && !traits.is_full_size()
                && (reflector_at(port).is_some() || !traits.may_be_calls());
            traits.has_sources(100)
                && (traits.has_slow_flows || is_well_known && (is_answers || is_short_shape))
        }
    }
}
