//! Holds the source to the structure that `docs/development/architecture.md` describes.

mod imports;

use std::fs;
use std::path::{Path, PathBuf};

use imports::Crate;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(ROOT).join(path)).expect(path)
}

fn read_crate(name: &str) -> Crate {
    Crate::read(&Path::new(ROOT).join(format!("crates/{name}/src/lib.rs")))
}

/// Returns the files that match a pattern such as `crates/*/src/lib.rs`.
fn files(pattern: &str) -> Vec<PathBuf> {
    let found = glob::glob(&format!("{}/{pattern}", glob::Pattern::escape(ROOT))).unwrap();
    found.map(Result::unwrap).collect()
}

/// Returns the first column of the table under a heading of the architecture page.
fn stated_order(heading: &str) -> Vec<String> {
    let page = read("docs/development/architecture.md");
    let (_, section) = page.split_once(&format!("# {heading}\n")).expect(heading);
    (section.lines().take_while(|line| !line.starts_with('#')))
        .filter_map(|line| Some(line.strip_prefix("| `")?.split_once('`')?.0.into()))
        .collect()
}

#[test]
fn each_crate_uses_only_those_above_it() {
    let order = stated_order("Crates");
    assert_eq!(
        order.len() + ["scenarios", "testkit"].len(),
        files("crates/*").len()
    );
    for (position, name) in order.iter().enumerate() {
        let manifest = read(&format!("crates/{name}/Cargo.toml"));
        let (_, dependencies) = manifest.split_once("[dependencies]").unwrap();
        let lines = (dependencies.lines()).take_while(|line| !line.starts_with('['));
        for used in
            lines.filter_map(|line| line.strip_prefix("floodwall-")?.split(['.', ' ']).next())
        {
            assert!(
                order[..position].contains(&used.into()),
                "{name} uses {used}"
            );
        }
    }
}

#[test]
fn each_module_uses_only_those_above_it() {
    for name in ["daemon", "dataplane"] {
        let (order, source) = (
            stated_order(&format!("The {name}'s modules")),
            read_crate(name),
        );
        assert_eq!(source.top_modules(), order.iter().map(|it| &**it).collect());
        let position = |module: &String| order.iter().position(|it| it == module);
        for ((from, to), example) in source.sibling_imports() {
            assert!(position(&from) >= position(&to), "in {name}, {example}");
        }
    }
}

#[test]
fn no_modules_import_one_another() {
    let patterns = [
        "crates/*/src/lib.rs",
        "crates/*/src/main.rs",
        "crates/*/*/*/main.rs",
        "fuzz/src/main.rs",
    ];
    let cycles = Vec::from_iter(patterns.into_iter().flat_map(files).flat_map(|root| {
        let cycles = Crate::read(&root).cycles().into_iter();
        cycles.map(move |cycle| format!("{}: {cycle}", root.display()))
    }));
    assert!(cycles.is_empty(), "{cycles:#?}");
}

#[test]
fn a_cycle_through_a_re_export_is_found() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().join("lib.rs");
    fs::write(&root, "pub use b::B; mod a { use crate::B; } mod b { type B = super::a::A; } mod c { use crate::a; }").unwrap();
    let expected = ["a -> b: a uses crate::B", "b -> a: b uses super::a::A"];
    assert_eq!(Crate::read(&root).cycles(), expected);
}

#[test]
fn the_service_contains_no_http() {
    let daemon = read_crate("daemon");
    assert!(daemon.path_roots("api").contains("axum"));
    let used = daemon.path_roots("service");
    let is_http = |name: &&&str| {
        ["axum", "http", "hyper", "tower"].contains(&name.split('_').next().unwrap())
    };
    assert_eq!(used.iter().find(is_http), None);
}

#[test]
fn no_file_is_included_by_its_path() {
    for file in ["crates/*/*/**/*.rs", "fuzz/src/*.rs"]
        .into_iter()
        .flat_map(files)
    {
        let source = fs::read_to_string(&file).unwrap();
        let is_include = |line: &str| line.trim_start().starts_with("#[path");
        assert!(!source.lines().any(is_include), "{file:?}");
    }
}
