//! Slowing down those who guess at tokens, without shutting out anybody else.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

const FAILURES: u32 = 10;
/// How long failures count, and so the longest that anyone has to wait.
pub const PERIOD: Duration = Duration::from_secs(60);
const MAX_RECORDS: usize = 4096;

/// Where a request comes from: an IPv4 address, or an IPv6 /64, as one host can have all of that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClientNetwork(IpAddr);

impl From<IpAddr> for ClientNetwork {
    fn from(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        })
    }
}

/// The recent failures and successes of each origin.
#[derive(Default)]
pub struct LoginLimit {
    /// When each origin's period began, and its failures since.
    failures: HashMap<ClientNetwork, (Instant, u32)>,
    /// Which actors have come from where. They are no guess, so a stale script beside them, or a
    /// stranger behind the same proxy, does not stop them.
    proven: HashSet<(ClientNetwork, String)>,
}

impl LoginLimit {
    /// Notes an attempt that turned out to be `actor`'s or nobody's. False if `origin` must wait, and
    /// is not to be told which.
    pub fn admit(&mut self, now: Instant, origin: ClientNetwork, actor: Option<&str>) -> bool {
        let is_current = |since: Instant| now < since + PERIOD;
        let current = (self.failures.get(&origin).copied()).filter(|&(since, _)| is_current(since));
        let (since, count) = current.unwrap_or((now, 0));
        let proof = actor.map(|name| (origin, name.to_owned()));
        if count >= FAILURES {
            return proof.is_some_and(|proof| self.proven.contains(&proof));
        }
        match proof {
            Some(proof) => {
                if self.proven.len() >= MAX_RECORDS {
                    self.proven.clear();
                }
                self.proven.insert(proof);
            }
            None => {
                if self.failures.len() >= MAX_RECORDS {
                    (self.failures)
                        .retain(|_, &mut (since, count)| is_current(since) && count >= FAILURES);
                }
                if self.failures.len() < MAX_RECORDS {
                    self.failures.insert(origin, (since, count + 1));
                }
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(text: &str) -> ClientNetwork {
        text.parse::<IpAddr>().unwrap().into()
    }

    #[test]
    fn a_guesser_waits_out_the_period_and_others_do_not() {
        let (mut attempts, start) = (LoginLimit::default(), Instant::now());
        let here = origin("2001:db8::1");
        assert!(attempts.admit(start, here, Some("known")));
        let guesses = (0..20).filter(|_| attempts.admit(start, here, None));
        assert_eq!(guesses.count(), 10);
        assert!(!attempts.admit(start, origin("2001:db8::2"), Some("guessed")));
        assert!(attempts.admit(start, here, Some("known")));
        assert!(attempts.admit(start, origin("2001:db8:0:1::1"), Some("guessed")));
        assert!(attempts.admit(start + PERIOD, here, Some("guessed")));
    }

    #[test]
    fn many_origins_take_bounded_memory_and_free_no_guesser() {
        let (mut attempts, now) = (LoginLimit::default(), Instant::now());
        let guesser = origin("::ffff:192.0.2.1");
        while attempts.admit(now, guesser, None) {}
        for number in 0..20_000_u32 {
            let origin = IpAddr::from(number.to_be_bytes()).into();
            assert!(attempts.admit(now, origin, None) && attempts.admit(now, origin, Some("a")));
        }
        assert!(attempts.failures.len().max(attempts.proven.len()) <= MAX_RECORDS);
        assert!(!attempts.admit(now, origin("192.0.2.1"), None));
    }
}
