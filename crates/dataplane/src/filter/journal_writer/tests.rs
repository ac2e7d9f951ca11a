//! Checks that the pinned journal follows the rules, and that damage to it is detected.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use floodwall_flowspec::{ExtendedCommunity, Family, IpVersion, ParseOptions, RedirectAttribute};
use floodwall_testkit::host::isolate;
use floodwall_testkit::workloads::victims;

use super::*;
use crate::privsep::HelperConfig;
use crate::restart::journal::scan::Records;
use crate::restart::journal::{HEAD_WORDS, PIN, SMALLEST_WORDS, read};
use crate::restart::word_array::open_array;
use crate::restart::{Deadlines, PinDir};

fn published() -> Option<(JournalWriter, PinDir)> {
    let pin_dir = isolate().then(|| PinDir::create().unwrap())?;
    let helper = PrivilegedHelper::in_process(HelperConfig {
        linger: Duration::from_secs(60),
        ..HelperConfig::default()
    });
    helper.lock(&ParseOptions::default()).unwrap();
    let mut journal = JournalWriter::new(helper);
    journal.publish(true);
    Some((journal, pin_dir))
}

fn rules_in(pin_dir: &PinDir) -> io::Result<BTreeMap<Nlri, RuleAttributes>> {
    let deadlines = Deadlines {
        filter: Instant::now() + Duration::from_secs(60),
        detector: None,
    };
    let (array, count) = open_array(&pin_dir.path(PIN))?;
    let rules = read(
        WordArray::map(&array, count)?.cells(),
        deadlines,
        &ParseOptions::default(),
    )?
    .into_iter();
    Ok(rules
        .map(|found| (found.rule.nlri, found.rule.attributes))
        .collect())
}

fn some_attributes(rng: &mut fastrand::Rng) -> RuleAttributes {
    let addresses = [[rng.u8(1..200); 4].into(), [rng.u8(1..200); 16].into()];
    let communities = [
        ExtendedCommunity::Short([rng.u8(..); 8]),
        ExtendedCommunity::Long([rng.u8(..); 20]),
    ];
    RuleAttributes {
        extended_communities: communities[..rng.usize(..=2)].into(),
        next_hop: addresses.get(rng.usize(..3)).copied(),
        redirect_attribute: (addresses.get(rng.usize(..3)))
            .map(|&address| RedirectAttribute { asn: 7, address }),
        ..RuleAttributes::default()
    }
}

#[test]
fn the_pinned_journal_follows_churn_and_stays_small() {
    let Some((mut journal, pin_dir)) = published() else {
        return;
    };
    let workload = [victims(1000, IpVersion::V4), victims(1000, IpVersion::V6)].concat();
    let mut keys: Vec<_> = workload.into_iter().map(|(nlri, _)| nlri).collect();
    // The same octets in two families.
    keys.extend(
        [Family::Flow4, Family::Flow6].map(|family| Nlri::parse(family, &[3, 3, 0x81, 6]).unwrap()),
    );
    keys.push(Nlri::parse(Family::VpnFlow4, &[11, 0, 0, 0, 1, 0, 0, 0, 1, 3, 0x81, 6]).unwrap());
    let (mut rng, mut expected) = (fastrand::Rng::with_seed(1), BTreeMap::new());
    for _ in 0..10 {
        for _ in 0..10_000 {
            let nlri = &keys[rng.usize(..keys.len())];
            if rng.u8(..3) == 0 {
                journal.record_removal(nlri);
                expected.remove(nlri);
            } else {
                let attributes = some_attributes(&mut rng);
                journal.record(nlri, &attributes, Author::Other, None);
                expected.insert(nlri.clone(), attributes);
            }
        }
        assert_eq!(rules_in(&pin_dir).unwrap(), expected);
    }
    assert_eq!(journal.words.unwrap().cells().len(), SMALLEST_WORDS);
}

#[test]
fn compacting_takes_no_memory_for_rules_that_have_gone() {
    let Some((mut journal, _pin_dir)) = published() else {
        return;
    };
    for (number, (nlri, _)) in victims(10_000, IpVersion::V4).iter().enumerate() {
        journal.record(nlri, &RuleAttributes::default(), Author::Other, None);
        if number >= 10 {
            journal.record_removal(nlri);
        }
    }
    let words = journal.words.unwrap();
    assert!(words.cells()[1].load(Relaxed) > 10_000);
    let table = Records::of(words.cells()).unwrap().table().unwrap();
    assert_eq!(table.len(), 10);
    assert!(table.allocation_size() < 1000);
}

#[test]
fn damage_is_an_error_and_a_half_written_record_is_not() {
    let Some((mut journal, pin_dir)) = published() else {
        return;
    };
    let mut rng = fastrand::Rng::with_seed(2);
    for (nlri, _) in victims(5, IpVersion::V6) {
        journal.record(&nlri, &some_attributes(&mut rng), Author::Other, None);
    }
    let (whole, cells) = (
        rules_in(&pin_dir).unwrap(),
        journal.words.as_ref().unwrap().cells(),
    );
    let with = |word: usize, value| {
        let old = cells[word].swap(value, Relaxed);
        let rules = rules_in(&pin_dir).map_err(|error| error.to_string());
        cells[word].store(old, Relaxed);
        rules
    };
    let count = cells[1].load(Relaxed);
    assert_eq!(with(HEAD_WORDS + count as usize, 40), Ok(whole));
    assert!(with(0, 2).unwrap_err().contains("version 2"));
    for (word, value) in [
        (1, u64::MAX),
        (1, count + 1),
        (1, count - 1),
        (2, 0),
        (2, u64::MAX),
    ] {
        assert_eq!(with(word, value), Err("their journal is damaged".into()));
    }
    for _ in 0..2000 {
        let word = HEAD_WORDS + rng.usize(..count as usize);
        let flipped = cells[word].load(Relaxed) ^ 1 << rng.u32(..64);
        assert!(with(word, flipped).unwrap_or_default().len() <= 5);
    }
}

#[test]
fn a_journal_that_misses_a_change_is_unpinned() {
    let Some((mut journal, pin_dir)) = published() else {
        return;
    };
    std::fs::create_dir(pin_dir.path("new-journal")).unwrap();
    let (nlri, _) = victims(1, IpVersion::V4).remove(0);
    for _ in 0..SMALLEST_WORDS / 2 {
        journal.record(&nlri, &RuleAttributes::default(), Author::Other, None);
    }
    journal.record_removal(&nlri);
    assert!(rules_in(&pin_dir).is_err());
}
