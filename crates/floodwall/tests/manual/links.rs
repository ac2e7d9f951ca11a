//! Checks that a page's links lead to files and headings that exist.

use std::fs::canonicalize;

use crate::page::Page;

/// Returns an error for each link from `page` into the repository that leads nowhere.
pub fn broken(page: &Page, pages: &[Page]) -> Vec<String> {
    let is_outward = |target: &str| target.contains("://") || target.starts_with("mailto:");
    (page.links.iter())
        .filter(|(_, target)| !is_outward(target) && !leads_somewhere(page, target, pages))
        .map(|(place, target)| format!("{place}: {target} leads nowhere"))
        .collect()
}

fn leads_somewhere(from: &Page, target: &str, pages: &[Page]) -> bool {
    let (file, wanted) = target.split_once('#').unwrap_or((target, ""));
    let path = match file {
        "" => from.path(),
        _ => from.path().with_file_name(file),
    };
    let Ok(path) = canonicalize(path) else {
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
    let pages = [Page::parse("docs/rules.md", text)];
    let expected = ["#c", "no.png", "../README.md#c"];
    let expected = expected.map(|target| format!("docs/rules.md:2: {target} leads nowhere"));
    assert_eq!(broken(&pages[0], &pages), expected);
}
