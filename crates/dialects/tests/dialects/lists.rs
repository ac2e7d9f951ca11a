//! Block lists, in the layouts that their publishers use.

use floodwall_dialects::{Errors, ListTemplate, ParsedList};
use floodwall_syntax::Vocabulary;

use crate::{assert_messages, text};

const DROP: &str = "src {} then drop";

fn read(template: &str, list: impl AsRef<[u8]>, skips: bool) -> Result<ParsedList, Errors> {
    let vocabulary = Vocabulary::default();
    let template = ListTemplate::parse(&vocabulary, template).unwrap();
    template.read(list.as_ref(), skips)
}

/// Returns each rule as `LINE SOURCE COMMENT`.
fn sources(list: &ParsedList) -> Vec<String> {
    let rules = list.file.rules.iter().map(|entry| {
        let (source, comment) = (entry.rule.nlri.source(), entry.comment.as_deref());
        format!(
            "{} {} {}",
            entry.line,
            source.unwrap(),
            comment.unwrap_or("-")
        )
    });
    rules.collect()
}

#[test]
fn lists_are_read_in_every_layout_and_encoding() {
    let list = "; A list 2030/01/31\n\
        192.0.2.0/25 ; REF1\n\
        #\n\
        \n\
        198.51.100.1\t7\n  \
        2001:DB8:1::/48#seen twice\n\
        \"198.51.100.2\",\"scanner\"\n\
        ,,\n\
        198.51.100.3|exit - since May\n\
        203.0.113.77/24\n\
        ::ffff:198.51.100.4 - 3 reports";
    let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    let windows = format!("\u{feff}{}\r\n", list.replace('\n', "\r\n"));
    for bytes in [
        list.into(),
        list.replace('\n', "\r").into(),
        utf16(&windows),
        windows.into(),
    ] {
        let list = read(DROP, bytes, false).unwrap();
        assert_eq!(
            sources(&list),
            [
                "2 192.0.2.0/25 REF1",
                "5 198.51.100.1/32 -",
                "6 2001:db8:1::/48 seen twice",
                "7 198.51.100.2/32 -",
                "9 198.51.100.3/32 -",
                "10 203.0.113.0/24 -",
                "11 198.51.100.4/32 -"
            ]
        );
        assert_messages(
            list.file.warnings.as_slice(),
            &["is read as 203.0.113.0/24"],
        );
    }
}

#[test]
fn a_line_that_is_not_one_address_is_an_error_or_is_counted() {
    for line in [
        "<html>",
        "example.com",
        "192.0.2",
        "192.0.2.010",
        "192.0.2.0/",
        "192.0.2.0/33",
        "2001:db8::/16-32",
        "192.0.2.1:80",
        "192.0.2.1-192.0.2.9",
        "192.0.2.1 - 192.0.2.9",
        "192.0.2.0\t192.0.2.255\t24",
        "192.0.2.0 255.255.255.0",
        "192.0.2.0 /24",
        "192.0.2.1,192.0.2.2",
    ] {
        let list = format!("198.51.100.1\n{line}\n");
        let errors = read(DROP, &list, false).err().expect(line);
        assert_eq!(errors.as_slice()[0].line(), 2, "{line}");
        let list = read(DROP, &list, true).unwrap();
        assert_eq!(sources(&list), ["1 198.51.100.1/32 -"]);
        assert_eq!(
            (list.unreadable, list.file.warnings.as_slice().len()),
            (1, 1)
        );
    }
}

#[test]
fn the_template_gives_the_rest_of_each_rule() {
    let template = "dst 192.0.2.0/24 src {} dport 22 then limit 10pps # scanners";
    let list = read(template, "2001:db8::1\n198.51.100.1 then accept\n", false).unwrap();
    assert_eq!(sources(&list), ["2 198.51.100.1/32 scanners"]);
    let rule = text(&list.file.rules[0].rule);
    assert_eq!(
        rule,
        "dst 192.0.2.0/24 src 198.51.100.1 dport 22 then limit 10pps"
    );
    assert_eq!(list.other_version, 1);
    for (template, cause) in [
        ("src 192.0.2.1 then drop # {}", "needs `{}` once"),
        ("src {} dst {} then drop", "needs `{}` once"),
        ("dport 80 then redirect-ip {}", "needs `{}` once"),
        ("src {} then dorp", "did you mean `drop`"),
    ] {
        let error = ListTemplate::parse(&Vocabulary::default(), template).err();
        assert!(
            error.as_ref().is_some_and(|it| it.contains(cause)),
            "{error:?}"
        );
    }
}
