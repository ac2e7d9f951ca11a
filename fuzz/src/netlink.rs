//! Fuzzes every decoder of the kernel's netlink replies and notifications.

use floodwall_dataplane::decoders::{dump_netlink, read_netlink};

pub fn check(input: &[u8]) {
    read_netlink(input);
}

pub fn seeds() -> Vec<Vec<u8>> {
    dump_netlink().expect("the kernel lists its links, routes and rules")
}
