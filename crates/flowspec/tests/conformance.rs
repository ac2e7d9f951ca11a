//! Checks that the manual's conformance table names only tests that exist.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

/// Adds the name of each test function in the files under `folder`.
fn find_tests(folder: &Path, names: &mut HashSet<String>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            find_tests(&path, names);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let source = fs::read_to_string(&path).unwrap();
            let name = |after: &str| Some(after.split_once("fn ")?.1.split_once('(')?.0.to_owned());
            names.extend(source.split("#[test]").skip(1).filter_map(name));
        }
    }
}

#[test]
fn every_row_names_tests_that_exist_or_says_that_it_has_none() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let mut tests = HashSet::new();
    find_tests(&root.join("crates"), &mut tests);
    let page = fs::read_to_string(root.join("docs/reference/conformance.md")).unwrap();
    let cells: Vec<_> = (page.lines())
        .filter_map(|line| Some(line.strip_suffix(" |")?.rsplit_once("| ")?.1))
        .filter(|cell| !matches!(*cell, "Test" | "none"))
        .collect();
    assert!(!cells.is_empty());
    let missing: Vec<_> = (cells.iter().flat_map(|cell| cell.split(", ")))
        .filter(|name| !tests.contains(name.trim_matches('`')))
        .collect();
    assert!(missing.is_empty(), "no such tests: {missing:?}");
}
