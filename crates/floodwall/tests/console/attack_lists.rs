//! Tests the overview and the list of attacks with no detector, with no attack and with very many.

use std::net::UdpSocket;
use std::thread;
use std::time::Duration;

use floodwall_testkit::e2e::page::PagePart::{Css, Region};
use floodwall_testkit::e2e::{ensure, eventually, free_address, packet};
use floodwall_testkit::flows::SflowAgent;
use serde_json::json;

use crate::attack_site::expect_to_fit_a_phone;
use crate::site::Site;

const VICTIMS: usize = 200;

#[test]
fn the_overview_holds_up_from_no_detector_to_two_hundred_attacks() {
    let Some(site) = Site::start() else { return };
    let page = site.sign_in("night-shift");
    let height = || {
        let script = "return document.querySelector('.attacks-now').offsetHeight";
        page.run(script, &[]).as_u64().unwrap()
    };
    page.expect(Region("Attacks"), "Nothing is watching for attacks");
    assert!(height() < 60);

    // Each victim is a watched prefix of its own, or they would be one carpet.
    let victims = Vec::from_iter((0..VICTIMS).map(|at| format!("2001:db8:{:x}::1", at + 1)));
    let listen = free_address();
    let tables = format!(
        "[flows]\nlisten = ['{listen}']\n[[flows.exporter]]\naddress = '127.0.0.9'\n\
         [[detect]]\nname = 'hosting'\nprefixes = {victims:?}\nthreshold = '1kpps'\nhold = '5m'\n[api]"
    );
    site.daemon.edit_config("[api]", &tables);
    site.daemon.text("reload");
    page.expect(
        Region("Attacks"),
        "still learning the usual traffic of hosting",
    );
    assert!(height() < 90);

    let (router, mut agent) = (
        UdpSocket::bind("127.0.0.9:0").unwrap(),
        SflowAgent::new(1000),
    );
    let answers = |victim: &String| {
        let from = |host| format!("{victim} src=2001:db8:ffff:{host}::1 sport=123 length=468");
        Vec::from_iter((1..=7).map(|host| packet(&from(host))))
    };
    let frames = Vec::from_iter(victims.iter().map(answers));
    eventually(|| {
        for batch in frames.chunks(20) {
            for some in batch {
                router.send_to(&agent.frames(some), listen).unwrap();
            }
            thread::sleep(Duration::from_millis(10));
        }
        let attacks = &site.daemon.json("status")["attacks"];
        ensure(attacks == VICTIMS, attacks)
    });
    page.expect(Region("Attacks"), "200 attacks under way");
    assert!(height() < 1200, "{}", height());
    expect_to_fit_a_phone(&page);

    // With its one interface gone and its session down, the daemon has nowhere to enforce a rule.
    site.daemon.edit_config("name = 'eth0'", "name = 'absent0'");
    site.daemon
        .edit_config("hold = '5m'", "hold = '5m'\nmode = 'mitigate'");
    site.daemon.text("reload");
    page.expect(Region("Attacks"), "enforced nowhere");

    page.follow("193 more under way");
    let rows = || page.run("return shown('tbody a').map((it) => it.hash)", &[]);
    page.until("the first page", || rows()[49] == "#/attacks/151");
    expect_to_fit_a_phone(&page);
    page.press("Older");
    page.until("the second page", || rows()[0] == "#/attacks/150");
    site.daemon.text("attack end 150");
    page.until("only those under way", || rows()[0] == "#/attacks/149");

    let victim = site.daemon.json("attack show 150")["victim"].clone();
    page.choose("State", "");
    page.fill("Victim", victim.as_str().unwrap());
    page.press("Search");
    page.until("one victim", || rows() == json!(["#/attacks/150"]));
    page.fill("Victim", "<b/id=planted>");
    page.press("Search");
    page.expect(Css("[role=alert]"), "<b");
    assert_eq!(
        page.run("return shown('#planted, tbody a')", &[]),
        json!([])
    );
    page.visit("attacks/999");
    page.expect(Css("main"), "no attack 999");
}
