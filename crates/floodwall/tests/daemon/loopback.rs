//! Sends datagrams through a filter on loopback, in the test's own network namespace. Needs root.

use std::net::{IpAddr, UdpSocket};

use floodwall_testkit::e2e::{Daemon, TIMEOUT, ensure, eventually, on_one_cpu};

/// Returns whether a datagram to port 4000 of this local address arrives.
pub fn arrives(address: &str) -> bool {
    let address: IpAddr = address.parse().unwrap();
    // A process that another thread is forking can hold the last call's sockets for a moment.
    let bind =
        |port| eventually(|| UdpSocket::bind((address, port)).map_err(|error| error.to_string()));
    let [receiver, sender] = [4000, 4001].map(bind);
    let marker = UdpSocket::bind("127.9.9.9:0").unwrap();
    // The marker must not overtake the datagram.
    on_one_cpu(None, || {
        sender.send_to(&[0; 200], (address, 4000)).unwrap();
        marker.send_to(&[0], marker.local_addr().unwrap()).unwrap();
    });
    marker.set_read_timeout(Some(TIMEOUT)).unwrap();
    marker.recv(&mut [0]).unwrap();
    receiver.set_nonblocking(true).unwrap();
    receiver.recv(&mut [0]).is_ok()
}

/// Adds a local rule, and returns its id.
pub fn add(daemon: &Daemon, rule: &str) -> String {
    let added = daemon.json(&format!("rule add {rule}"));
    added["id"].as_str().unwrap().into()
}

/// Waits until a rule is unenforced for a reason that contains `words`, or with `None`, is active.
#[track_caller]
pub fn expect_enforcement(daemon: &Daemon, id: &str, words: Option<&str>) {
    eventually(|| {
        let rule = daemon.json(&format!("rule show {id}"));
        let reason = rule["reason"].as_str().unwrap_or_default();
        let is_expected = words.map_or(rule["state"] == "active", |words| {
            rule["state"] == "unenforced" && reason.contains(words)
        });
        ensure(is_expected, format!("{rule}\n{}", daemon.log()))
    });
}
