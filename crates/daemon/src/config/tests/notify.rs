use super::*;

const TABLE: &str = "H[[notify]]\n";

#[test]
fn a_url_is_taken_apart_and_never_shown() {
    for (url, expected) in [
        ("https://example.com", "example.com 443 example.com /"),
        (
            "http://example.com?sesame#x",
            "example.com 80 example.com /?sesame",
        ),
        (
            "https://[::1]:8443/a/sesame?b=%20",
            "::1 8443 [::1]:8443 /a/sesame?b=%20",
        ),
    ] {
        let config = parse(&format!("{TABLE}url = '{url}'\nsecret = 'sesame'")).unwrap();
        assert!(!format!("{config:?}").contains("sesame"));
        let Transport::Webhook(webhook) = &config.notify[0].transport else {
            panic!("{url}");
        };
        let floodwall_client::Url {
            host,
            port,
            authority,
            path,
            ..
        } = &webhook.url.0;
        assert_eq!(
            format!("{} {port} {authority} {path}", host.to_str()),
            expected
        );
        assert_eq!(webhook.key.as_ref().unwrap().0, b"sesame");
    }
}

#[test]
fn each_error_names_its_key_and_holds_no_secret() {
    let cases = [
        ("url = 'ftp://a/sesame'", "url: expected a URL"),
        ("url = 'a/sesame'", "url: expected a URL"),
        ("url = 'http://a/sesame x'", "url: expected a URL"),
        ("url = 'http://a/sesam\u{e9}'", "url: expected a URL"),
        ("url = 'http://a:99999/sesame'", "url: the URL's port"),
        (
            "url = 'http://a:sesame@b/'",
            "url: a URL cannot hold a user",
        ),
        ("url = 'http://sesame..a/'", "url: the URL's host"),
        ("url = http://a/sesame", "url: write it as url ="),
        ("url = ['sesame']", "url: expected text in quotes"),
        (
            "url-file = 'http://a/sesame'",
            "url-file: cannot read the file",
        ),
        (
            "url-file = 'a'\nurl = 'http://a'",
            "url-file: give this or `url`",
        ),
        ("secret = ''\nurl = 'http://a'", "secret: it is empty"),
        (
            "secret = 'whsec_sesame!'\nurl = 'http://a'",
            "secret: what follows whsec_",
        ),
        (
            "secret = \"sesame\"sesame\"",
            "secret: write it as secret =",
        ),
        (
            "authorization = \"sesame\\r\\na: b\"",
            "authorization: it must be one line",
        ),
        (
            "ca-file = 'a'\nurl = 'http://a'",
            "ca-file: it needs a URL that begins with https",
        ),
        (
            "ca-file = 'absent'\nurl = 'https://a'",
            "ca-file: cannot read",
        ),
        (
            "command = 'page'",
            "command: expected a program's absolute path",
        ),
        (
            "command = '/bin/page sesame'",
            "command: expected a program's",
        ),
        ("command = []", "command: expected a program's"),
        (
            "command = ['/a', 1, 'sesame']",
            "command: expected a program's",
        ),
        (
            "command = '/a'\nurl = 'http://a'",
            "command: give this or a URL",
        ),
        (
            "command = '/a'\nsecret = 'sesame'",
            "command: a command takes no `secret`",
        ),
        (
            "events = ['attack-start']",
            "events: unknown value \"attack-start\"; did you mean `attack-started`?",
        ),
        ("timeout = '1m'", "timeout: expected a time from"),
        ("max-per-minute = 0", "max-per-minute: expected a number"),
    ];
    for (keys, start) in cases {
        let error = parse(&format!("{TABLE}{keys}")).unwrap_err().to_string();
        assert!(
            error.starts_with(&format!("f:4: notify.{start}")),
            "{error}"
        );
        assert!(!error.contains("sesam"), "{error}");
    }
    let command = "[[notify]]\ncommand = '/a'\n";
    assert_errors(&[
        (
            TABLE.into(),
            "f:3: notify: give `url`, `url-file` or `command`",
        ),
        (
            format!("H{command}{command}name = 'notify-1'"),
            "f:7: notify.name: there is already a target",
        ),
        (
            format!("H{}", command.repeat(33)),
            "f:67: notify: there can be at most 32",
        ),
    ]);
}

#[test]
fn a_url_in_place_of_a_table_is_not_shown() {
    let url = "'https://hooks.example.net/sesame'";
    for value in [url.into(), format!("[{url}]"), format!("[[{url}]]")] {
        let error = parse(&format!("Hnotify = {value}"))
            .unwrap_err()
            .to_string();
        assert!(
            error.starts_with("f:3: notify: write each target as"),
            "{error}"
        );
        assert!(!error.contains("sesame"), "{error}");
    }
}

#[test]
fn a_program_that_the_daemon_could_replace_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    std::fs::create_dir(path("state")).unwrap();
    for (link, target) in [
        ("state/out", "/bin/sh"),
        ("in", "state/out"),
        ("plain", "/bin/sh"),
    ] {
        std::os::unix::fs::symlink(target, path(link)).unwrap();
    }
    for (program, is_refused) in [
        ("state/new", true),
        ("in", true),
        ("plain", false),
        ("stately", false),
    ] {
        let (state, program) = (path("state"), path(program));
        let text = format!("{HEAD}state-dir = {state:?}\n[[notify]]\ncommand = {program:?}");
        let error = Config::parse("f", &text).err().map(|it| it.to_string());
        assert_eq!(error.is_some(), is_refused, "{program:?}");
        assert!(error.is_none_or(|it| it.starts_with("f:5: notify.command: move the program")));
    }
}
