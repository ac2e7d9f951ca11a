//! Warns of settings on this host that may keep redirects and mirrors from working.

use std::collections::HashSet;
use std::fs;

use floodwall_flowspec::IpVersion;

use super::policy::Policy;
use super::rule::Action;
use super::tables::LOCAL;

/// Logs each warning once.
#[derive(Default)]
pub struct Advice {
    given: HashSet<String>,
    /// The IP versions that have been checked in this refresh.
    reviewed: HashSet<IpVersion>,
}

impl Advice {
    pub fn begin_round(&mut self) {
        self.reviewed.clear();
    }

    pub fn review(&mut self, version: IpVersion, policy: &Policy) {
        if !self.reviewed.insert(version) {
            return;
        }
        for warning in warnings(version, policy) {
            if self.given.insert(warning.clone()) {
                tracing::warn!("{warning}");
            }
        }
    }
}

fn warnings(version: IpVersion, policy: &Policy) -> Vec<String> {
    let (name, flag) = match version {
        IpVersion::V4 => ("ipv4", "-4"),
        IpVersion::V6 => ("ipv6", "-6"),
    };
    let is = |setting, value| {
        fs::read_to_string(format!("/proc/sys/net/{name}/conf/all/{setting}"))
            .is_ok_and(|text| text.trim() == value)
    };
    let mut warnings = Vec::new();
    if is("forwarding", "0") {
        warnings.push(format!("net.{name}.conf.all.forwarding is 0: redirects and mirrors act only on traffic that this host forwards"));
    }
    if is("src_valid_mark", "1") {
        warnings.push("net.ipv4.conf.all.src_valid_mark is 1: set rp_filter to 0 on the filtered interfaces and on \"all\", or the kernel may drop redirected and mirrored packets".into());
    }
    for rule in policy.ahead().filter(|rule| rule.version == version) {
        let is_narrow = !rule.inverted && (rule.from_host || rule.mark != 0);
        if !is_narrow && rule.action != Action::Lookup(LOCAL) {
            warnings.push(format!("policy rule {} (`ip {flag} rule`) comes before floodwall's, and packets that it routes are not redirected: give it a later priority", rule.priority));
        }
    }
    warnings
}

#[cfg(test)]
mod tests {
    use floodwall_testkit::host::{ip, isolate};

    use super::*;
    use crate::RouteSettings;
    use crate::netlink::Netlink;

    #[test]
    fn only_what_may_defeat_steering_is_warned_of() {
        if !isolate() {
            return;
        }
        let set = |name, value| fs::write(format!("/proc/sys/net/ipv4/conf/all/{name}"), value);
        let found = || {
            let policy = Policy::read(&mut Netlink::open().unwrap(), RouteSettings::default());
            warnings(IpVersion::V4, &policy.unwrap())
        };
        set("forwarding", "1").unwrap();
        set("src_valid_mark", "0").unwrap();
        ip("rule add priority 9 fwmark 0x200/0xf00 lookup 2004");
        ip("rule add priority 100 lookup 7");
        assert_eq!(found(), [""; 0]);

        set("forwarding", "0").unwrap();
        set("src_valid_mark", "1").unwrap();
        ip("rule add priority 49 not fwmark 51820 lookup 51820");
        let found = found();
        assert_eq!(found.len(), 3);
        for (warning, subject) in found.iter().zip(["forwarding", "rp_filter", "rule 49"]) {
            assert!(warning.contains(subject), "{warning}");
        }
    }
}
