//! Collects seeds from the manual and the tests when a fuzz run starts.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use floodwall_dialects::ParsedFile;
use floodwall_flowspec::Rule;

use crate::oracles::VOCABULARY;

fn crates() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../crates")
}

/// Returns the text of each file at or under `path` that has this extension.
fn files(path: &Path, extension: &str) -> Vec<String> {
    assert!(path.exists(), "{} has moved", path.display());
    if let Ok(entries) = fs::read_dir(path) {
        let paths = entries.map(|entry| entry.unwrap().path());
        return paths.flat_map(|path| files(&path, extension)).collect();
    }
    let is_wanted = path.extension().is_some_and(|found| found == extension);
    Vec::from_iter(is_wanted.then(|| fs::read_to_string(path).unwrap()))
}

/// Returns roughly the string literals of Rust source. A false one is harmless as a seed.
fn literals(source: &str) -> Vec<String> {
    let source = source.replace("'\"'", "");
    let (mut found, mut rest) = (Vec::new(), source.as_str());
    while let Some((before, inside)) = rest.split_once('"') {
        if before.ends_with("r#") {
            let (literal, after) = inside.split_once("\"#").unwrap_or_default();
            found.push(literal.into());
            rest = after;
            continue;
        }
        let (mut literal, mut characters) = (String::new(), inside.chars());
        while let Some(next) = characters.next().filter(|&next| next != '"') {
            match (next == '\\').then(|| characters.next()).flatten() {
                None => literal.push(next),
                Some('n') => literal.push('\n'),
                Some('\n') => {}
                Some(escaped) => literal.push(escaped),
            }
        }
        found.push(literal);
        rest = characters.as_str();
    }
    found
}

/// Returns the strings in the Rust files at a path under `crates`.
pub fn strings(path: &str) -> Vec<String> {
    let sources = files(&crates().join(path), "rs");
    sources.iter().flat_map(|source| literals(source)).collect()
}

/// Returns the manual's code blocks, and the strings in the tests of `syntax` and `dialects`.
pub fn texts() -> BTreeSet<String> {
    let tests = |extension| {
        ["syntax/tests", "dialects/tests"]
            .map(|it| files(&crates().join(it), extension))
            .concat()
    };
    let mut texts = BTreeSet::new();
    for page in files(&crates().join("../docs"), "md") {
        let blocks = page.split("```").skip(1).step_by(2);
        texts.extend(blocks.filter_map(|block| Some(block.split_once('\n')?.1.into())));
    }
    for line in tests("jsonl").iter().flat_map(|file| file.lines()) {
        let case: serde_json::Value = serde_json::from_str(line).unwrap();
        texts.extend(case["text"].as_str().map(String::from));
    }
    texts.extend(tests("rs").iter().flat_map(|file| literals(file)));
    texts
}

/// Returns the rules in [`texts`], in any dialect.
pub fn rules() -> Vec<Rule> {
    let read = |text: String| {
        floodwall_dialects::read_file(&VOCABULARY, text.as_bytes(), None)
            .ok()
            .map(ParsedFile::into_rules)
    };
    texts().into_iter().filter_map(read).flatten().collect()
}

/// Returns the decoded hex strings in the tests of a crate.
pub fn octets(crate_name: &str) -> BTreeSet<Vec<u8>> {
    let strings = strings(&format!("{crate_name}/tests")).into_iter();
    let decoded = strings.filter_map(|text| hex::decode(text.replace(' ', "")).ok());
    decoded.filter(|octets| octets.len() > 2).collect()
}

/// Returns the keywords of the parsers at these paths under `crates`.
pub fn words(paths: &[&str]) -> BTreeSet<String> {
    let is_plain = |next: char| next.is_ascii_graphic() && !matches!(next, '"' | '\\');
    (paths.iter().flat_map(|path| strings(path)))
        .filter(|word| (1..40).contains(&word.len()) && word.chars().all(is_plain))
        .collect()
}
