use std::fs;
use std::path::Path;

use rusqlite::Connection;
use tempfile::TempDir;

use super::folder::FILE_NAME;
use super::schema::{MIGRATIONS, migrate};
use super::*;
use crate::model::Time;

/// Returns the store and its contents, or the reason that it was not loaded.
fn open(folder: &Path) -> anyhow::Result<(Store, Contents)> {
    match Store::open(Folder::make(folder)?)? {
        (store, Some(contents)) => Ok((store, contents)),
        (store, None) => bail!("{}", store.why_in_memory().unwrap()),
    }
}

/// Returns the folder of a closed store with enough rules to fill many pages.
fn filled_store() -> TempDir {
    let folder = TempDir::new().unwrap();
    let rule = |n: u32| floodwall_syntax::parse_rule(&format!("dport {n} then drop")).unwrap();
    let keys = Vec::from_iter((1000..2000).map(|n| rule(n).nlri));
    let metadata = RuleMetadata {
        attributes: rule(0).attributes,
        owner: "test".into(),
        ..RuleMetadata::default()
    };
    let writes = keys.iter().map(|nlri| Write::PutRule(nlri, &metadata));
    (open(folder.path()).unwrap().0.write(writes, &mut [], 1)).unwrap();
    folder
}

#[test]
fn a_file_that_cannot_be_trusted_is_refused_untouched() {
    fn assert_refused(corrupt: impl Fn(&Path), expected: &str) {
        let folder = filled_store();
        let file = folder.path().join(FILE_NAME);
        corrupt(&file);
        let before = fs::read(&file).unwrap();
        let error = open(folder.path()).err().expect(expected).to_string();
        assert!(error.contains(expected), "{error}");
        assert!(error.contains("db* away") || error.contains("run that release"));
        assert!(fs::read(&file).unwrap() == before, "{expected}");
    }
    // The result is still a valid rule, but for every port from 1000 up.
    let wider_rule = "UPDATE rule SET nlri = x'04059303e8' WHERE nlri = x'04059103e8'";
    let bad_token = "INSERT INTO token (name, hash, prefixes, read_only, created)
        VALUES ('a', zeroblob(32), '', 0, 0)";
    let bad_blackhole = "INSERT INTO blackhole (prefix, party, source, checksum, forced, owner)
        VALUES ('192.0.2.1/32', 'operator', 'local', 0, 0, 'root')";
    for (sql, expected) in [
        ("PRAGMA user_version = 99", "from a newer floodwall"),
        ("PRAGMA application_id = 0", "not floodwall's"),
        ("DROP TABLE token", "is damaged"),
        (wider_rule, "04059303e8 is not as it was written"),
        ("UPDATE rule SET customer = 'a'", "is not as it was written"),
        (bad_token, "is no prefix"),
        (bad_blackhole, "the blackhole \"192.0.2.1/32\" is not as"),
    ] {
        let run = |file: &Path| Connection::open(file).unwrap().execute_batch(sql).unwrap();
        assert_refused(run, expected);
    }
    let edit = |change: fn(&mut Vec<u8>)| {
        move |file: &Path| {
            let mut octets = fs::read(file).unwrap();
            change(&mut octets);
            fs::write(file, octets).unwrap();
        }
    };
    let overwrite = edit(|octets| *octets = b"notes\n".repeat(99));
    assert_refused(overwrite, "is damaged (file is not a database)");
    assert_refused(edit(|octets| octets.truncate(20_000)), "is damaged");
    assert_refused(edit(|octets| octets[8192..].fill(0x55)), "is damaged");
}

#[test]
fn migrations_run_once_and_all_or_none() {
    let folder = filled_store();
    let mut connection = Connection::open(folder.path().join(FILE_NAME)).unwrap();
    let state = |connection: &Connection| -> (u32, u32) {
        let sql = "SELECT user_version, (SELECT count(*) FROM rule) FROM pragma_user_version";
        connection.query_row(sql, [], |row| row.try_into()).unwrap()
    };
    let known = MIGRATIONS.len() as u32;
    let failing = [MIGRATIONS, &["DELETE FROM rule", "nonsense"]].concat();
    migrate(&mut connection, &failing).unwrap_err();
    assert_eq!(state(&connection), (known, 1000));
    let valid = [MIGRATIONS, &["ALTER TABLE rule ADD later TEXT"]].concat();
    for _ in 0..2 {
        migrate(&mut connection, &valid).unwrap();
        assert_eq!(state(&connection), (known + 1, 1000));
    }
}

#[test]
fn damage_to_the_log_of_version_2_costs_only_its_unreadable_entries() {
    upgrade_with_damaged_log(|file, at| file[at / 4096 * 4096..][..4096].fill(0x55));
    // This bit of the row's header turns its `detail` from text into a blob.
    upgrade_with_damaged_log(|file, at| file[at - 13] ^= 1);
}

/// Opens a store of version 2 after `damage`, which gets its file and the offset of a log entry's detail.
fn upgrade_with_damaged_log(damage: fn(&mut [u8], usize)) {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join(FILE_NAME);
    let mut connection = Connection::open(&file).unwrap();
    migrate(&mut connection, &MIGRATIONS[..2]).unwrap();
    let fill = "INSERT INTO token VALUES ('a', zeroblob(32), NULL, 0, 0);
        WITH RECURSIVE entry(id) AS (VALUES (1) UNION ALL SELECT id + 1 FROM entry LIMIT 1000)
        INSERT INTO log SELECT id, 0, id, 0, 'root', 'added', NULL, NULL, '<' || id || '>', NULL
        FROM entry";
    connection.execute_batch(fill).unwrap();
    drop(connection);
    let mut octets = fs::read(&file).unwrap();
    let at = octets.windows(5).rposition(|it| it == b"<500>").unwrap();
    damage(&mut octets, at);
    fs::write(&file, octets).unwrap();

    let (mut store, Contents { tokens, .. }) = open(folder.path()).unwrap();
    assert_eq!(store.problem().unwrap().0, DatabaseProblem::Damaged);
    store.rebuild(tokens.iter().map(Write::PutToken)).unwrap();
    assert!((500..1000).contains(&store.entries_after(0, 1000).unwrap().len()));
    drop(store);
    let (store, contents) = open(folder.path()).unwrap();
    assert!(store.problem().is_none() && contents.tokens[0].name == "a");
}

#[test]
fn rules_with_equal_metadata_share_one_copy() {
    let folder = filled_store();
    let rules = open(folder.path()).unwrap().1.rules;
    assert_eq!(Arc::strong_count(&rules[0].1), 1000);
}

#[test]
fn a_commit_is_synced_and_the_journal_stays_bounded() {
    let folder = filled_store();
    let (mut store, contents) = open(folder.path()).unwrap();
    let sql = "SELECT * FROM pragma_journal_mode, pragma_synchronous";
    let modes: (String, u8) = (store.connection.query_row(sql, [], |row| row.try_into())).unwrap();
    assert_eq!(modes, ("wal".into(), 2));

    let journal = folder.path().join("floodwall.db-wal");
    let megabytes = || journal.metadata().unwrap().len() >> 20;
    let mut long_comment = RuleMetadata::clone(&contents.rules[0].1);
    long_comment.comment = Some("x".repeat(12_000));
    let writes = (contents.rules.iter()).map(|(nlri, _)| Write::PutRule(nlri, &long_comment));
    store.write(writes.clone(), &mut [], 1).unwrap();
    assert!(megabytes() > 8);
    store.write(writes.take(1), &mut [], 1).unwrap();
    assert!(megabytes() <= 8 && store.problem().is_none());
}

#[test]
fn a_write_that_fails_midway_leaves_none_of_its_changes() {
    let folder = filled_store();
    let (mut store, contents) = open(folder.path()).unwrap();
    let token = Token {
        name: "twice".into(),
        prefixes: None,
        customer: None,
        expires: None,
        read_only: false,
        created: Time::now(),
        hash: [0; 32],
    };
    let delete = Write::DeleteRule(&contents.rules[0].0, Holder::Operator);
    let put = Write::PutToken(&token);
    (store.write([delete, put, put].into_iter(), &mut [], 1)).unwrap_err();
    store.write([put].into_iter(), &mut [], 1).unwrap();
    drop(store);
    let Contents { rules, tokens, .. } = open(folder.path()).unwrap().1;
    assert_eq!((rules.len(), tokens), (1000, vec![token]));
}

/// Returns a backup of a database with the first `version` migrations, after `sql` has run on it.
fn backup_of(version: usize, sql: &str) -> Vec<u8> {
    let mut connection = Connection::open_in_memory().unwrap();
    migrate(&mut connection, &MIGRATIONS[..version]).unwrap();
    connection.execute_batch(sql).unwrap();
    let mut backup = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    std::io::Write::write_all(
        &mut backup,
        &connection.serialize(rusqlite::MAIN_DB).unwrap(),
    )
    .unwrap();
    backup.finish().unwrap()
}

#[test]
fn an_older_backup_is_migrated_and_a_newer_or_foreign_one_is_refused() {
    let older = backup_of(
        2,
        "INSERT INTO token VALUES ('a', zeroblob(32), NULL, 0, 0)",
    );
    assert_eq!(Contents::from_backup(&older).unwrap().tokens[0].name, "a");
    for (version, sql, expected) in [
        (
            MIGRATIONS.len(),
            "PRAGMA user_version = 99",
            "from a newer floodwall",
        ),
        (MIGRATIONS.len(), "DROP TABLE rule", "cannot be read"),
        (0, "CREATE TABLE other (x)", "not a backup"),
        (
            0,
            "CREATE TABLE other (x); DROP TABLE other",
            "not a backup",
        ),
    ] {
        let error = Contents::from_backup(&backup_of(version, sql)).err();
        assert!(
            error.as_ref().is_some_and(|it| it.contains(expected)),
            "{error:?}"
        );
    }
}

#[test]
fn no_damage_to_a_backup_changes_what_is_restored() {
    let contents = open(filled_store().path()).unwrap().1;
    let (rules, backup) = (contents.rules.clone(), contents.into_backup().unwrap());
    assert_eq!(Contents::from_backup(&backup).unwrap().rules, rules);
    for at in (0..backup.len()).step_by(backup.len() / 50) {
        let mut flipped = backup.clone();
        flipped[at] ^= 0x10;
        // Some bits of a gzip stream have no effect on what it holds.
        assert!(
            Contents::from_backup(&flipped)
                .ok()
                .is_none_or(|it| it.rules == rules)
        );
        assert!(Contents::from_backup(&backup[..at]).is_err());
    }
}

/// Returns a past attack with a record and a capture of 1,000 octets each.
fn past_attack(id: u64) -> StoredAttack {
    let victim = floodwall_syntax::parse_prefix("192.0.2.7").unwrap();
    StoredAttack {
        key: AttackKey {
            id,
            group: "hosting".into(),
            victim,
            extent: victim,
            announced: victim,
            customer: None,
            last_seen: Time::now(),
            is_under_way: false,
        },
        record: format!("{:1000}", format!("<{id}>")).into(),
        capture: Some(vec![id as u8; 1000]),
    }
}

/// Returns the ids in the tables `attack`, `attack_record` and `attack_capture`.
fn attack_ids(store: &Store) -> [String; 3] {
    ["attack", "attack_record", "attack_capture"].map(|table| {
        let select = format!("SELECT ifnull(group_concat(id, ' '), '') FROM {table}");
        store
            .connection
            .query_row(&select, [], |row| row.get(0))
            .unwrap()
    })
}

#[test]
fn past_attacks_are_bounded_in_count_age_and_size_and_their_ids_are_not_used_again() {
    let folder = TempDir::new().unwrap();
    let (mut store, day) = (
        open(folder.path()).unwrap().0,
        std::time::Duration::from_secs(86_400),
    );
    let mut retention = attacks::Retention {
        count: 6,
        age: day,
        record_octets: 9000,
        capture_octets: 3000,
    };
    let mut all = Vec::from_iter((1..=9).map(past_attack));
    all[0].key.is_under_way = true;
    for old in [0, 8] {
        all[old].key.last_seen = Time::now().before(2 * day);
    }
    store.write_attacks_within(&all, retention).unwrap();
    assert_eq!(attack_ids(&store), ["1 4 5 6 7 8", "1 4 5 6 7 8", "1 7 8"]);

    // A record that is written again keeps its capture.
    (all[7].record, all[7].capture, retention.record_octets) = (vec![0; 2000], None, 4000);
    store.write_attacks_within(&all[7..8], retention).unwrap();
    assert_eq!(attack_ids(&store), ["1 7 8"; 3]);
    drop(store);
    assert_eq!(open(folder.path()).unwrap().0.last_attack_id(), Ok(9));
}

#[test]
fn a_store_of_version_2_takes_attacks_and_damage_to_one_costs_few_others() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join(FILE_NAME);
    migrate(&mut Connection::open(&file).unwrap(), &MIGRATIONS[..2]).unwrap();
    let all = Vec::from_iter((1..=200).map(past_attack));
    open(folder.path()).unwrap().0.write_attacks(&all).unwrap();
    let mut octets = fs::read(&file).unwrap();
    let at = octets.windows(5).rposition(|it| it == b"<200>").unwrap();
    octets[at / 4096 * 4096..][..4096].fill(0x55);
    fs::write(&file, octets).unwrap();

    let mut store = open(folder.path()).unwrap().0;
    assert_eq!(store.problem().unwrap().0, DatabaseProblem::Damaged);
    store.rebuild(std::iter::empty()).unwrap();
    assert!((190..200).contains(&store.attacks_before(u64::MAX, 1000).unwrap().len()));
    assert_eq!(store.attack_capture(7), Ok(all[6].capture.clone()));
    assert_eq!(store.last_attack_id(), Ok(200));
}
