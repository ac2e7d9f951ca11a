//! Checks that a page's links lead to files and headings that exist.

use std::fs::canonicalize;
use std::path::PathBuf;

use crate::page::Page;

/// Returns an error for each link from `page` into the repository that leads nowhere.
pub fn broken(page: &Page, pages: &[Page]) -> Vec<String> {
    let is_external = |target: &str| target.contains("://") || target.starts_with("mailto:");
    (page.links.iter())
        .filter(|(_, target)| !is_external(target) && !leads_somewhere(page, target, pages))
        .map(|(location, target)| format!("{location}: {target} leads nowhere"))
        .collect()
}

/// Returns the pages under `docs/` that `from` does not link to.
pub fn unlinked<'a>(from: &Page, pages: &'a [Page]) -> Vec<&'a str> {
    let targets = from.links.iter().map(|(_, target)| target);
    let linked = Vec::from_iter(targets.filter_map(|target| Some(resolve(from, target)?.0)));
    (pages.iter())
        .filter(|page| page.is_in_docs() && !linked.contains(&canonicalize(page.path()).unwrap()))
        .map(|page| page.name.as_str())
        .collect()
}

/// Returns the file that a link leads to, if it exists, and the link's anchor.
fn resolve<'a>(from: &Page, target: &'a str) -> Option<(PathBuf, &'a str)> {
    let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
    let path = match file {
        "" => from.path(),
        _ => from.path().with_file_name(file),
    };
    Some((canonicalize(path).ok()?, anchor))
}

fn leads_somewhere(from: &Page, target: &str, pages: &[Page]) -> bool {
    let Some((path, wanted)) = resolve(from, target) else {
        return false;
    };
    let is_there = |page: &&Page| canonicalize(page.path()).is_ok_and(|it| it == path);
    let mut headings = pages.iter().filter(is_there).flat_map(|it| &it.headings);
    wanted.is_empty() || headings.any(|heading| anchor(heading) == wanted)
}

/// Returns the anchor that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    let is_kept = |letter: &char| letter.is_alphanumeric() || "-_".contains(*letter);
    let dashed = heading.to_lowercase().replace(' ', "-");
    dashed.chars().filter(is_kept).collect()
}

#[test]
fn a_missing_file_or_heading_is_found() {
    let text =
        "# `[[a]]` and B\n[1](#a-and-b) [2](#c) ![3](no.png) [4](../README.md) [5](../README.md#c)";
    // Links resolve against the real tree, so the text poses as a file one folder down.
    let pages = [Page::parse("scripts/test", text)];
    let expected = ["#c", "no.png", "../README.md#c"];
    let expected = expected.map(|target| format!("scripts/test:2: {target} leads nowhere"));
    assert_eq!(broken(&pages[0], &pages), expected);
}
