//! Tests the page of exporters.

use std::net::UdpSocket;

use floodwall_testkit::e2e::free_address;
use floodwall_testkit::e2e::page::PagePart::{Body, Css, Region};
use floodwall_testkit::flows::{Flow, FlowExporter};

use crate::site::Site;

#[test]
fn exporters_show_their_sampling_and_loss_and_what_is_silent_unread_or_unlisted() {
    let mut collector = None;
    let Some(site) = Site::start_with(|| {
        let address = collector.insert(free_address());
        format!(
            "[flows]\nlisten = ['{address}']\n\
             [[flows.exporter]]\naddress = '127.0.0.8'\nname = 'edge1'\nsample-rate = 1000\n\
             [[flows.exporter]]\naddress = '127.0.0.9'\nname = 'edge2'\n"
        )
    }) else {
        return;
    };
    let send = |host: u8, datagram: &[u8]| {
        let socket = UdpSocket::bind(format!("127.0.0.{host}:2055")).unwrap();
        socket.send_to(datagram, collector.unwrap()).unwrap();
    };
    let page = site.sign_in("night-shift");
    page.follow("Exporters");
    let (mut router, flow) = (
        FlowExporter::new(9),
        [Flow::udp("198.19.0.1:53", "198.18.0.1:4000", 10, 5000)],
    );
    for number in 0..20 {
        let datagram = router.flows(&flow);
        if number != 5 {
            send(8, &datagram);
        }
    }
    send(8, b"no flow export");
    send(7, &router.flows(&flow));

    // Nothing is known of the silent one, so it has no zeros, and comes first.
    page.expect(
        Css("tbody tr:first-child"),
        "never heard edge2 127.0.0.9 never unknown unknown unknown unknown",
    );
    for words in [
        "edge1 127.0.0.8 · netflow9",
        "Could not be read: 1 in no known format",
        "1 in 1,000 overridden",
        "% 1 datagram",
        "kpps",
    ] {
        page.expect(Region("Exporters of flows"), words);
    }
    page.expect(Region("Senders that are not listed"), "127.0.0.7");
    page.expect(Body, "There is no [[detect]] group");

    // The daemon calls an exporter silent only after two minutes, so its answers are given that age.
    let script = "const fetchNow = fetch;
        window.fetch = async (request) => {
            const response = await fetchNow(request);
            if (!/(status|flows)$/.test(request.url)) return response;
            const body = await response.json();
            if (body.exporters) body.exporters[1].problem = arguments[0];
            else body.flows_problem = arguments[0];
            return Response.json(body);
        }";
    page.run(script, &["edge2 has sent nothing for 2 minutes"]);
    page.follow("Overview");
    page.follow("Exporter edge2 is silent");
    page.expect(
        Css("tbody tr:first-child"),
        "silent edge2 127.0.0.9 Edge2 has sent nothing",
    );
}
