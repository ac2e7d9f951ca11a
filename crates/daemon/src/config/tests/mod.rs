mod blackholes;
mod detect;
mod flow_export;
mod flows;
mod grpc;
mod members;
mod notify;
mod passwords;
mod policies;
mod settings;

use floodwall_dataplane::Hook;
use floodwall_rib::ValidationMode;

use super::*;

const HEAD: &str = "asn = 65000\nrouter-id = \"192.0.2.1\"\n";
const NEIGHBOR: &str = "[[neighbor]]\naddress = \"192.0.2.2\"\nasn = 65001\n";

/// In each file, `H` is the two lines of `HEAD` and `N` the three of `NEIGHBOR`.
fn parse(file: &str) -> anyhow::Result<Config> {
    Config::parse("f", &file.replace('H', HEAD).replace('N', NEIGHBOR))
}

/// Each file's error must start with the text beside it.
fn assert_errors(cases: &[(impl AsRef<str>, impl AsRef<str>)]) {
    let error = |file| parse(file).map_or_else(|error| error.to_string(), |_| "no error".into());
    let wrong: Vec<_> = (cases.iter())
        .map(|(file, start)| (error(file.as_ref()), start.as_ref()))
        .filter(|(error, start)| !error.starts_with(start))
        .collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

/// Appends each `KEY = VALUE` to `before`, which has `line` lines and ends inside `table`. The
/// error must name the value's last line and the key, and go on with the text beside it.
fn assert_bad_values(before: &str, line: usize, table: &str, cases: &[(&str, &str)]) {
    assert_errors(&Vec::from_iter(cases.iter().map(|(pair, message)| {
        let (key, line) = (pair.split_once(' ').unwrap().0, line + pair.lines().count());
        let start = format!("f:{line}: {table}.{key}: {message}");
        (format!("{before}{pair}"), start)
    })));
}

#[test]
fn the_defaults_are_the_safe_ones() {
    let config = Config::parse("f", &format!("{HEAD}{NEIGHBOR}[[interface]]\nname = 'a'")).unwrap();
    assert_eq!(
        (config.listen, config.socket),
        (None, DEFAULT_SOCKET.into())
    );
    assert!(!config.guard.allow_broad && !config.filter.pass_opaque);
    assert_eq!(config.interfaces[0].hook, Hook::Auto);
    let neighbor = &config.neighbors[0];
    assert_eq!(neighbor.families.to_string(), "flow4, flow6");
    assert_eq!((neighbor.port, neighbor.hold_time), (179, 90));
    assert_eq!(neighbor.validation, ValidationMode::Strict);
    assert!(neighbor.enforce_first_as && !neighbor.passive);
}

#[test]
fn an_interface_has_groups_that_fit_the_community_and_the_filter() {
    let config = parse("H[[interface]]\nname = 'a'\ngroups = [16383, 0, 0]").unwrap();
    assert_eq!(config.interface_groups().groups, [0, 16383].into());
    let expected = "expected the number of a group, from 0 to 16383";
    let values = [
        "groups = [16384]",
        "groups = -1",
        "groups = ['uplinks']",
        "groups = [[1]]",
    ];
    let before = "H[[interface]]\nname = 'a'\n";
    assert_bad_values(before, 4, "interface", &values.map(|it| (it, expected)));
    let many = |count| {
        let table = |number| format!("[[interface]]\nname = 'v{number}'\ngroups = [1]\n");
        parse(&format!("H{}", String::from_iter((0..count).map(table))))
    };
    assert!(many(2000).is_ok());
    let error = many(2001).unwrap_err().to_string();
    assert!(
        error.ends_with("at most 2000 interfaces can be in groups"),
        "{error}"
    );
}

#[test]
fn the_packaged_file_is_valid_only_once_its_examples_are_uncommented() {
    let file = include_str!("../../../../../packaging/floodwall.toml");
    let error = Config::parse("f", file).err().unwrap().to_string();
    assert!(error.ends_with("asn: this key is required"), "{error}");

    // A space after the `#` marks prose.
    let examples: Vec<_> = (file.lines())
        .filter_map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')))
        .collect();
    let config = Config::parse("f", &examples.join("\n")).unwrap();
    assert_eq!((config.interfaces.len(), config.neighbors.len()), (1, 2));
}

#[test]
fn opaque_packets_pass_only_if_asked() {
    for (word, passes) in [("pass", true), ("Drop", false)] {
        let config = Config::parse("f", &format!("{HEAD}[filter]\nopaque = '{word}'")).unwrap();
        assert_eq!(config.filter.pass_opaque, passes);
    }
}

#[test]
fn every_error_names_file_line_and_key() {
    let cases = [
        ("", "f:1: asn: this key is required"),
        ("asn = 1", "f:1: router-id: this key is required"),
        ("\nasn = 0", "f:2: asn: expected an AS number"),
        ("asn = 4294967296", "f:1: asn: expected an AS number"),
        ("asn = '1.10'", "f:1: asn: expected an AS number"),
        (
            "asn = 1\nrouter-id = '0.0.0.0'",
            "f:2: router-id: expected an IPv4",
        ),
        ("asn = 1\nrouter-id = 192.0.2.1", "f:2: router-id: "),
        (
            "asn = 1\nrouter_id = '1.1.1.1'",
            "f:2: router_id: unknown key; did you mean `router-id`?",
        ),
        ("Hasn = 2", "f:3: asn: duplicate key"),
        (
            "H[[neighbour]]",
            "f:3: neighbour: unknown key; did you mean `neighbor`?",
        ),
        ("H[neighbor]", "f:3: neighbor: write its heading as [[...]]"),
        (
            "H[guard]\nallow-brod = true",
            "f:4: guard.allow-brod: unknown key; did you mean `allow-broad`?",
        ),
        ("H[guard]\nallow-broad = 'yes'", "f:4: guard.allow-broad: "),
        (
            "H[filter]\nzzz = 1",
            "f:4: filter.zzz: unknown key; expected one of opaque",
        ),
        ("H\"\\u001b[2J\" = 1", "f:3: \\u{1b}"),
        ("Hsocket = '\u{fffd}'", "f:3: socket: expected a name"),
        ("Hlisten = '[::]:179'", "f:3: listen: "),
        (
            "Hlisten = [\n'[::]:179',\n'::1']",
            "f:5: listen: expected an address and a port",
        ),
        (
            "Hlisten = [\n'[::]:179',\n'[::]:179']",
            "f:5: listen: [::]:179 is listed twice",
        ),
        (
            "Hlisten = []\nNpassive = true",
            "f:7: neighbor.passive: a passive",
        ),
        (
            "HN[[neighbor]]\nasn = 1",
            "f:6: neighbor.address: this key is required",
        ),
        (
            "HNN",
            "f:7: neighbor.address: there is already a neighbour 192.0.2.2",
        ),
        (
            "HN[[neighbor]]\nasn = 1\naddress = '::ffff:192.0.2.2'",
            "f:8: neighbor.address: there is",
        ),
        (
            "H[[interface]]\nname = 'a'\nhook = 'xpd'",
            "f:5: interface.hook: unknown value \"xpd\"",
        ),
        (
            "H[[interface]]\nname = 'a'\n[[interface]]\nname = 'a'",
            "f:6: interface.name: there is already",
        ),
    ];
    assert_errors(&cases);
    let unknown_family = "unknown value \"flowv6\"; did you mean `flow6`?";
    let unknown_mode = "unknown value \"none\"; expected one of strict,";
    let cases = [
        ("hold-time = 2", "expected a number of seconds"),
        ("port = 0", "expected a port"),
        ("families = []", "a session needs"),
        ("families = ['flow4',\n'flowv6']", unknown_family),
        ("validation = 'none'", unknown_mode),
        ("local-address = '::1'", "it must be"),
        ("reflector-client = true", "only"),
    ];
    assert_bad_values("HN", 5, "neighbor", &cases);
}

#[test]
fn files_are_read_as_editors_save_them() {
    let text = format!("{HEAD}socket = '/run/café'\n").replace('\n', "\r\n");
    let marked = format!("\u{feff}{text}");
    let mut files = vec![
        marked.clone().into_bytes(),
        [b"# caf\xe9\n", text.as_bytes()].concat(),
    ];
    files.push(text.replace("\r\n", "\r").into_bytes());
    files.push(
        text.replace(' ', "\u{a0}")
            .replace("65000", "'65000'")
            .into_bytes(),
    );
    for text in [&text, &marked] {
        files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    for bytes in files {
        std::fs::write(&file, bytes).unwrap();
        let config = Config::read(file.path()).unwrap();
        assert_eq!((config.asn, config.socket), (65000, "/run/café".into()));
    }
}
