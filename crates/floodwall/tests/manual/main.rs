//! Tests the links and examples of every Markdown page in the repository.
//!
//! The manual's page on testing says how to mark a code block.

mod block;
mod host;
mod links;
mod page;
mod program;
mod stage;
#[path = "../support/mod.rs"]
pub mod support;
mod transcript;

use std::thread;

use floodwall_testkit::host::isolate;

use crate::page::Page;
use crate::stage::Stage;

/// How many pages run at once. Each has a few daemons.
const PAGES_AT_ONCE: usize = 4;

#[test]
fn every_link_leads_somewhere() {
    let pages = Page::all();
    let faults = Vec::from_iter(pages.iter().flat_map(|page| links::broken(page, &pages)));
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn every_block_is_run_or_says_why_not() {
    let blocks = Page::all().into_iter().flat_map(|page| page.blocks);
    let faults = Vec::from_iter(blocks.filter_map(Result::err));
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn every_example_does_what_its_page_says() {
    if !isolate() {
        return;
    }
    let pages = Page::all();
    let waiting = std::sync::Mutex::new(pages.iter());
    let next = || waiting.lock().unwrap().next();
    let fails = |page: &&Page| {
        // Each page gets a thread, which has its own namespaces and puts the page's name in a
        // panic.
        let thread = thread::Builder::new().name(page.name.clone());
        thread::scope(|scope| {
            let playing = thread.spawn_scoped(scope, || Stage::play(page));
            playing.unwrap().join().is_err()
        })
    };
    let failed: Vec<_> = thread::scope(|scope| {
        let work = || Vec::from_iter(std::iter::from_fn(next).filter(fails));
        let workers = [(); PAGES_AT_ONCE].map(|()| scope.spawn(work));
        let failed = workers.into_iter().flat_map(|it| it.join().unwrap());
        failed.map(|page| &page.name).collect()
    });
    assert!(failed.is_empty(), "{failed:?}");
}
