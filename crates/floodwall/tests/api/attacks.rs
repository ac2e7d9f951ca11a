//! Tests the records of attacks, with real floods on the loopback interface of a namespace.

use std::fs;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use floodwall_capture::Capture;
use floodwall_flowspec::Frame;
use floodwall_testkit::e2e::{LOOPBACK_FILTER, ensure, eventually};
use floodwall_testkit::host;
use rustix::process::Signal;
use serde_json::json;

use crate::ApiDaemon;

fn start(mode: &str) -> ApiDaemon {
    ApiDaemon::start(&format!(
        "{LOOPBACK_FILTER}[[customer]]\nname = 'acme'\nprefixes = ['127.5.0.0/25']\n\
         [[detect]]\nname = 'hosting'\nprefixes = ['127.5.0.0/16']\nmode = '{mode}'\n\
         threshold = '500pps'\nhold = '3s'\n"
    ))
}

/// Runs `test` while 200 NTP servers flood each of `victims`, for a minute at most.
fn during_flood<T>(victims: &[&str], test: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let servers = (1..=200).map(|host| UdpSocket::bind(format!("127.9.{host}.1:123")).unwrap());
    let (servers, is_over) = (Vec::from_iter(servers), AtomicBool::new(false));
    let bind = |victim: &&str| UdpSocket::bind((*victim, 4000)).unwrap();
    let (_open_ports, start) = (Vec::from_iter(victims.iter().map(bind)), Instant::now());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for some in servers.chunks(50).cycle() {
                if is_over.load(Ordering::Relaxed) || start.elapsed().as_secs() >= 60 {
                    return;
                }
                for (server, victim) in some
                    .iter()
                    .flat_map(|it| victims.iter().map(move |to| (it, to)))
                {
                    server.send_to(&[0; 440], (*victim, 4000)).unwrap();
                }
                std::thread::sleep(Duration::from_millis(10));
            }
        });
        let _stop = Stop(&is_over);
        test()
    })
}

#[track_caller]
fn expect_words(text: &str, expected: &[&str]) {
    for words in expected {
        assert!(text.contains(words), "no {words:?} in:\n{text}");
    }
}

#[test]
fn an_alert_says_what_to_type_and_its_rules_stop_the_flood() {
    if !host::isolate() {
        return;
    }
    let daemon = start("alert");
    let reader = daemon.client("reader --read-only");
    let mut events = reader.get("/api/v1/events");
    assert_eq!(daemon.text("attack list"), "No attacks.\n");
    during_flood(&["127.5.0.1"], || {
        let expected = json!([{"id": 1, "victim": "127.5.0.1", "group": "hosting", "mode": "alert",
            "vectors": ["NTP amplification"], "end": null, "rules": [{"state": "suggested"}]}]);
        daemon.expect("attack list --under-way", expected);
        let started = std::iter::repeat_with(|| events.event().2);
        let started = started
            .take(9)
            .find(|data| data["event"] == "attack-started");
        assert_eq!(started.unwrap()["rule"], "attack 1 on 127.5.0.1");
        expect_words(
            &daemon.text("attack list"),
            &["127.5.0.1", "under way", "1 suggested"],
        );
        expect_words(&daemon.text("status"), &["1 under way"]);
        expect_words(
            &daemon.text("top"),
            &["Attack 1 on 127.5.0.1: NTP amplification"],
        );
        expect_words(
            &daemon.text("log --address 127.5.0.0/24"),
            &["attack-started"],
        );
        let series = [
            "floodwall_attacks_under_way{group=\"hosting\"} 1\n",
            "floodwall_detector_rules{state=\"suggested\"} 1\n",
        ];
        expect_words(&reader.get("/metrics").text(), &series);
        let advice = "floodwall attack show 1 --suggested";
        expect_words(
            &daemon.text("attack show 1"),
            &["sport 123", "sources", advice],
        );

        let file = daemon.path("attack-1.rules");
        fs::write(&file, daemon.text("attack show 1 --suggested")).unwrap();
        daemon.text(&format!("rule apply {} --for 1h", file.display()));
        let id = &daemon.json("attack show 1 --suggested")[0]["id"];
        daemon.expect("rule list", json!([{"id": id, "state": "active"}]));
        eventually(|| {
            let attack = daemon.json("attack show 1");
            ensure(attack["dropped"]["packets"].as_u64() > Some(500), attack)
        });
        assert!(!daemon.text("attack show 1").contains(advice));
    });
    daemon.expect("attack show 1", json!({"end_cause": "over"}));

    let save = format!("attack show 1 --pcap {}", daemon.path("1.pcap").display());
    daemon.text(&save);
    let pcap = fs::read(daemon.path("1.pcap")).unwrap();
    let (mut capture, mut count) = (Capture::open(&pcap[..]).unwrap(), 0);
    while let Some(packet) = capture.next_packet().unwrap() {
        let Frame::Ip(header) = Frame::from_ip(packet.ip().unwrap(), 0) else {
            panic!("{packet:?}");
        };
        assert_eq!(
            (header.destination.to_string(), packet.wire_length),
            ("127.5.0.1".into(), 468)
        );
        count += 1;
    }
    assert_eq!(
        (count, &daemon.json("attack show 1")["captured"]),
        (50, &json!(50))
    );
    for (words, status) in [
        (&*save, 2),
        ("attack show 2", 2),
        ("attack show x", 2),
        ("attack end 1", 1),
    ] {
        assert_eq!(daemon.command(words).status.code(), Some(status), "{words}");
    }
}

#[test]
fn a_customer_sees_its_own_attack_an_operator_ends_it_and_a_crash_loses_neither() {
    if !host::isolate() {
        return;
    }
    let mut daemon = start("mitigate");
    let (acme, noc) = (daemon.client("acme --customer acme"), daemon.client("noc"));
    let (own, other) = during_flood(&["127.5.0.1", "127.5.200.1"], || {
        let [own, other] = ["127.5.0.1", "127.5.200.1"].map(|victim| {
            let expected = json!([{"victim": victim, "rules": [{"state": "enforced"}]}]);
            daemon.expect(&format!("attack list --address {victim}"), expected)[0]["id"].clone()
        });
        daemon.expect("status", json!({"attacks": 2, "rules": {"active": 2}}));
        daemon.expect("log --event attack-started", json!([{}, {}]));
        for path in ["/api/v1/attacks", "/api/v1/log"] {
            let seen = acme.get(path).text();
            assert!(
                seen.contains("127.5.0.1") && !seen.contains("127.5.200.1"),
                "{seen}"
            );
        }
        let metrics = acme.get("/metrics").text();
        expect_words(
            &metrics,
            &["floodwall_attacks_under_way{group=\"hosting\"} 1\n"],
        );
        assert!(!metrics.contains("attacks_total") && !metrics.contains("samples"));
        for (id, status) in [(&own, 200), (&other, 404)] {
            for route in ["", "/pcap"] {
                assert_eq!(
                    acme.get(&format!("/api/v1/attacks/{id}{route}")).status,
                    status
                );
            }
        }

        let end = format!("POST /api/v1/attacks/{own}/end");
        assert_eq!(acme.request(&end, "").status, 403);
        assert_eq!(noc.request(&end, "").json()["ended_by"], "token noc");
        daemon.expect("status", json!({"attacks": 1, "rules": {"active": 1}}));
        daemon.expect("log --event attack-ended", json!([{"actor": "token noc"}]));
        daemon.process.end_with(Signal::KILL);
        (own, other)
    });
    daemon.process.restart();
    daemon.expect(
        &format!("attack show {own}"),
        json!({"end_cause": "manual"}),
    );
    let expected = json!({"victim": "127.5.200.1", "end_cause": "interrupted"});
    daemon.expect(&format!("attack show {other}"), expected);
    during_flood(&["127.5.100.1"], || {
        daemon.expect(
            "attack list -n 1",
            json!([{"id": 3, "victim": "127.5.100.1"}]),
        );
        expect_words(
            &daemon.text("attack end 3 --learn"),
            &["now counts as usual"],
        );
    });
}
