use std::fs;
use std::path::Path;

use rusqlite::Connection;
use tempfile::TempDir;

use super::folder::FILE_NAME;
use super::schema::{MIGRATIONS, migrate};
use super::*;
use crate::model::Time;

/// The store and what it holds, or why it was refused or not read.
fn open(folder: &Path) -> anyhow::Result<(Store, Contents)> {
    match Store::open(Folder::make(folder)?)? {
        (store, Some(contents)) => Ok((store, contents)),
        (store, None) => bail!("{}", store.why_in_memory().unwrap()),
    }
}

/// A closed store with enough rules to fill many pages.
fn filled() -> TempDir {
    let folder = TempDir::new().unwrap();
    let rule = |n: u32| floodwall_syntax::parse_rule(&format!("dport {n} then drop")).unwrap();
    let keys = Vec::from_iter((1000..2000).map(|n| rule(n).nlri));
    let metadata = RuleMetadata {
        attributes: rule(0).attributes,
        declared: Vec::new(),
        forced: false,
        observed: false,
        expires: None,
        comment: None,
        owner: "test".into(),
        scoped: false,
        file: None,
    };
    let writes = keys.iter().map(|nlri| Write::PutRule(nlri, &metadata));
    (open(folder.path()).unwrap().0.write(writes, &mut [], 1)).unwrap();
    folder
}

#[test]
fn a_file_that_cannot_be_trusted_is_refused_untouched() {
    fn run(file: &Path, sql: &str) {
        Connection::open(file).unwrap().execute_batch(sql).unwrap();
    }
    fn edit(file: &Path, change: fn(&mut Vec<u8>)) {
        let mut octets = fs::read(file).unwrap();
        change(&mut octets);
        fs::write(file, octets).unwrap();
    }
    type Spoil = fn(&Path);
    let cases: [(Spoil, &str); 8] = [
        (
            |file| run(file, "PRAGMA user_version = 99"),
            "from a newer floodwall",
        ),
        (
            |file| run(file, "PRAGMA application_id = 0"),
            "not floodwall's",
        ),
        (
            |file| fs::write(file, "notes\n".repeat(99)).unwrap(),
            "is damaged (file is not a database)",
        ),
        (
            |file| edit(file, |octets| octets.truncate(20_000)),
            "is damaged",
        ),
        (
            |file| edit(file, |octets| octets[8192..].fill(0x55)),
            "is damaged",
        ),
        (|file| run(file, "DROP TABLE token"), "is damaged"),
        // Still a rule, but for every port from 1000 up.
        (
            |file| {
                run(
                    file,
                    "UPDATE rule SET nlri = x'04059303e8' WHERE nlri = x'04059103e8'",
                )
            },
            "04059303e8 is not as it was written",
        ),
        (
            |file| {
                run(
                    file,
                    "INSERT INTO token VALUES ('a', zeroblob(32), '', 0, 0)",
                )
            },
            "is no prefix",
        ),
    ];
    for (spoil, words) in cases {
        let folder = filled();
        let file = folder.path().join(FILE_NAME);
        spoil(&file);
        let before = fs::read(&file).unwrap();
        let error = open(folder.path()).err().expect(words).to_string();
        assert!(error.contains(words), "{error}");
        assert!(error.contains("db* away") || error.contains("run that release"));
        assert!(fs::read(&file).unwrap() == before, "{words}");
    }
}

#[test]
fn migrations_run_once_and_all_or_none() {
    let folder = filled();
    let mut connection = Connection::open(folder.path().join(FILE_NAME)).unwrap();
    let state = |connection: &Connection| -> (u32, u32) {
        let sql = "SELECT user_version, (SELECT count(*) FROM rule) FROM pragma_user_version";
        connection.query_row(sql, [], |row| row.try_into()).unwrap()
    };
    let known = MIGRATIONS.len() as u32;
    let failing = [MIGRATIONS, &["DELETE FROM rule", "nonsense"]].concat();
    migrate(&mut connection, &failing).unwrap_err();
    assert_eq!(state(&connection), (known, 1000));
    let sound = [MIGRATIONS, &["ALTER TABLE rule ADD later TEXT"]].concat();
    for _ in 0..2 {
        migrate(&mut connection, &sound).unwrap();
        assert_eq!(state(&connection), (known + 1, 1000));
    }
}

#[test]
fn rules_with_equal_terms_share_them() {
    let folder = filled();
    let rules = open(folder.path()).unwrap().1.rules;
    assert_eq!(Arc::strong_count(&rules[0].1), 1000);
}

#[test]
fn a_commit_is_synced_and_the_journal_stays_bounded() {
    let folder = filled();
    let (mut store, contents) = open(folder.path()).unwrap();
    let sql = "SELECT * FROM pragma_journal_mode, pragma_synchronous";
    let modes: (String, u8) = (store.connection.query_row(sql, [], |row| row.try_into())).unwrap();
    assert_eq!(modes, ("wal".into(), 2));

    let journal = folder.path().join("floodwall.db-wal");
    let megabytes = || journal.metadata().unwrap().len() >> 20;
    let mut wordy = RuleMetadata::clone(&contents.rules[0].1);
    wordy.comment = Some("x".repeat(12_000));
    let writes = (contents.rules.iter()).map(|(nlri, _)| Write::PutRule(nlri, &wordy));
    store.write(writes.clone(), &mut [], 1).unwrap();
    assert!(megabytes() > 8);
    store.write(writes.take(1), &mut [], 1).unwrap();
    assert!(megabytes() <= 8 && store.flaw().is_none());
}

#[test]
fn a_write_that_fails_midway_leaves_none_of_its_changes() {
    let folder = filled();
    let (mut store, contents) = open(folder.path()).unwrap();
    let token = Token {
        name: "twice".into(),
        prefixes: None,
        read_only: false,
        created: Time::now(),
        hash: [0; 32],
    };
    let (delete, put) = (
        Write::DeleteRule(&contents.rules[0].0),
        Write::PutToken(&token),
    );
    (store.write([delete, put, put].into_iter(), &mut [], 1)).unwrap_err();
    store.write([put].into_iter(), &mut [], 1).unwrap();
    drop(store);
    let Contents { rules, tokens } = open(folder.path()).unwrap().1;
    assert_eq!((rules.len(), tokens), (1000, vec![token]));
}
