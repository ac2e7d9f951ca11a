//! Tests which pages each kind of token is offered, and what the pages of unused features say.

use floodwall_testkit::e2e::page::PagePart::Css;
use serde_json::json;

use crate::site::Site;

#[test]
fn a_phone_shows_each_token_every_link_that_it_may_open_and_no_other() {
    let customer = "[[customer]]\nname = 'acme'\nprefixes = ['198.18.7.0/24']";
    let Some(site) = Site::start_with(|| customer.into()) else {
        return;
    };
    site.page().resize(360, 740);
    for (token, links) in [
        ("a", "Add a rule Blackholes Customers Exporters Fleet"),
        ("b --read-only", "Blackholes Customers Exporters Fleet"),
        ("c --customer acme", "Add a rule Blackholes Quotas"),
        ("d --prefix 198.18.0.0/24 --read-only", "Blackholes"),
    ] {
        let page = site.sign_in(token);
        let expected = format!("Overview Attacks Rules {links} Explain Log");
        page.expect(Css("#bar nav"), &expected);
        let script = "return shown('#bar nav a')
            .filter((it) => it.getBoundingClientRect().right > innerWidth).map(nameOf)";
        assert_eq!(page.run(script, &[]), json!([]));
    }
    for route in ["customers", "exporters", "fleet"] {
        site.page().visit(route);
        site.page().expect(Css("main"), "Your token sees no");
    }
}

#[test]
fn the_page_of_an_unused_feature_gives_a_configuration_that_the_daemon_takes() {
    let Some(site) = Site::start() else { return };
    let page = site.sign_in("night-shift");
    let token = site.daemon.path("token");
    std::fs::write(&token, "fw_secret").unwrap();
    let mut tables = String::new();
    for (link, table) in [
        ("Blackholes", "[blackhole]"),
        ("Customers", "[[customer]]"),
        ("Exporters", "[[flows.exporter]]"),
        ("Fleet", "[[member]]"),
    ] {
        page.follow(link);
        page.expect(Css("pre"), table);
        assert_eq!(page.text(Css("main form")), "");
        let example = page.run("return shown('pre')[0].textContent", &[]);
        tables += &format!("{}\n", example.as_str().unwrap());
    }
    let tables = tables.replace("/etc/floodwall/edge1.token", token.to_str().unwrap());
    site.daemon.rewrite(&tables);
    let file = site.daemon.config_file();
    (site.daemon).text_of(&["run", "--check", "-c", file.to_str().unwrap()]);
}
