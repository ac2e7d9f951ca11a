//! Warns of settings on this host that may keep redirects and mirrors from working.

use std::collections::HashSet;
use std::fs;

use floodwall_flowspec::IpVersion;

use super::policy_block::PolicyBlock;
use super::policy_rule::PolicyAction;
use super::tables::LOCAL;

/// Logs each warning once.
#[derive(Default)]
pub struct HostWarnings {
    logged: HashSet<String>,
    /// The IP versions that have been checked in this refresh.
    checked: HashSet<IpVersion>,
}

impl HostWarnings {
    pub fn begin_refresh(&mut self) {
        self.checked.clear();
    }

    pub fn check(&mut self, version: IpVersion, policy: &PolicyBlock) {
        if !self.checked.insert(version) {
            return;
        }
        for warning in warnings(version, policy) {
            if self.logged.insert(warning.clone()) {
                tracing::warn!("{warning}");
            }
        }
    }
}

fn warnings(version: IpVersion, policy: &PolicyBlock) -> Vec<String> {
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
        if !is_narrow && rule.action != PolicyAction::Lookup(LOCAL) {
            warnings.push(format!("policy rule {} (`ip {flag} rule`) comes before floodwall's, and packets that it routes are not redirected: give it a later priority", rule.priority));
        }
    }
    warnings
}

#[cfg(test)]
mod tests {
    use floodwall_testkit::host::{ip, isolate};

    use super::*;
    use crate::netlink::Netlink;
    use crate::routes::RouteSettings;

    #[test]
    fn only_settings_that_may_break_steering_get_a_warning() {
        if !isolate() {
            return;
        }
        let set = |name, value| fs::write(format!("/proc/sys/net/ipv4/conf/all/{name}"), value);
        let found = || {
            let policy = PolicyBlock::read(&mut Netlink::open().unwrap(), RouteSettings::default());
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
