use std::fs;

use super::*;

#[test]
fn a_member_has_a_name_and_a_url_of_its_own_and_a_token() {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [
        ("token", "\u{feff}fw_sesame\r\n"),
        ("empty", "\n"),
        ("two", "a\nb"),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let member = "[[member]]\nname = 'a'\nurl = 'http://a:1'\ntoken-file = 'token'\n";
    let parse = |tables: &str| Config::parse(folder.path().join("f"), &format!("{HEAD}{tables}"));
    let config = parse(member).unwrap();
    assert_eq!(config.members[0].url.to_string(), "http://a:1");
    assert!(!format!("{config:?}").contains("sesame"));

    let with = |old, new| member.replace(old, new);
    for (tables, cause) in [
        (member.to_owned() + &with(":1", ":2"), "already a member a"),
        (
            member.to_owned() + &with("'a'", "'b'").replace(":1", ":1/"),
            "already a member http://a:1",
        ),
        (with("http://", ""), "member.url: expected a URL"),
        (
            with("//", "//me:sesame@"),
            "cannot hold a user or a password",
        ),
        (
            with("'token'", "'fw_sesame'"),
            "member.token-file: cannot read the file that it names",
        ),
        (with("'token'", "'empty'"), "it is empty"),
        (with("'token'", "'two'"), "it must hold only the token"),
        (with("token-file = 'token'", ""), "this key is required"),
        (
            member.to_owned() + "ca-file = 'token'",
            "needs a URL that begins with https://",
        ),
        (
            with("http:", "https:") + "ca-file = 'token'",
            "no certificates",
        ),
    ] {
        let error = parse(&tables).unwrap_err().to_string();
        assert!(
            error.contains(cause) && !error.contains("sesame"),
            "{error}"
        );
    }
}
