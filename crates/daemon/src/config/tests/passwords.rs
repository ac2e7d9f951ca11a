use super::*;
use crate::model::Password;

#[test]
fn a_password_is_taken_exactly_and_never_shown() {
    let expected = Password::new(" sesame\u{a0}#1 ".into()).ok();
    let config = parse("HNpassword = ' sesame\u{a0}#1 '").unwrap();
    assert_eq!(config.sessions()[0].password, expected);
    assert!(!format!("{config:?}").contains("sesame"));

    let folder = tempfile::tempdir().unwrap();
    let (path, key) = (folder.path().join("f"), folder.path().join("key"));
    std::fs::write(&path, format!("{HEAD}{NEIGHBOR}password-file = 'key'")).unwrap();
    for (start, end) in [("", ""), ("", "\n"), ("\u{feff}", "\r\n")] {
        std::fs::write(&key, format!("{start} sesame\u{a0}#1 {end}")).unwrap();
        assert_eq!(
            Config::read(&path).unwrap().sessions()[0].password,
            expected
        );
    }
    for bytes in [
        &b"sesame\nsesame\n"[..],
        b"\n",
        b"sesame\xe9",
        &b"sesame".repeat(14),
    ] {
        std::fs::write(&key, bytes).unwrap();
        let error = format!("{:#}", Config::read(&path).unwrap_err());
        assert!(
            error.contains("f:6: neighbor.password-file: ") && !error.contains("sesame"),
            "{error}"
        );
    }
}

#[test]
fn no_error_holds_a_password() {
    let long = format!("password = '{}'", "sesame".repeat(14));
    let lines = [
        "password = sesame",
        "password = sesame sesame = 1",
        "password sesame",
        "password: 'sesame'",
        "password = 'sesame",
        "password = \"sesame\\qsesame\"",
        "password = \"sesame\"sesame\"",
        "password = 'sesame\nsesame='",
        "password =\n'sesame'",
        "password = '''\nsesame\nsesame=",
        "password = 'sesame\u{1}'",
        "password = 7777777",
        "password = 77777777777777777777777",
        "password = 7777777.7",
        "password = ['sesame']",
        "password = { sesame = 1 }",
        "password = 'sesame'\npassword = 'sesame'",
        "password = 'sesame' port = 1",
        "pasword = 'sesame'",
        "pasword = sesame",
        "\"password\" = 'sesame",
        "# password = 'sesame\u{1}'",
        "neighbor 192.0.2.2 password sesame",
        &long,
    ];
    for line in lines {
        let error = format!("{:#}", parse(&format!("HN{line}")).unwrap_err());
        assert!(error.starts_with("f:"), "{error}");
        assert!(
            !error.contains("sesame") && !error.contains("777"),
            "{error}"
        );
    }
    assert_errors(&[
        ("HNpassword = sesame", "f:6: neighbor.password: write it as"),
        ("HNpassword = 'a'\nport = x", "f:7: neighbor.port: "),
        (
            "HNpassword = 'a'\npassword-file = 'b'",
            "f:7: neighbor.password-file: give this or",
        ),
        (
            "HNpassword-file = 'absent'",
            "f:6: neighbor.password-file: cannot read the file that it names: ",
        ),
    ]);
}
