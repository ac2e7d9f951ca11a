//! Delays or fails some of a page's requests, as a slow network or a daemon in trouble would.

use floodwall_testkit::e2e::page::Page;

/// Has `answer`, an expression in `request` and `send`, answer the requests whose URL has `part`.
fn intercept(page: &Page, method: &str, part: &str, answer: &str) {
    let script = format!(
        "const [method, part] = arguments, send = (window.realFetch ??= fetch);
        window.fetch = (request) =>
            request.method === method && request.url.includes(part) ? {answer} : send(request);"
    );
    page.run(&script, &[method, part]);
}

pub fn fail_requests(page: &Page, method: &str, part: &str) {
    let problem = r#"new Response('{"detail": "the disk is full"}', { status: 507 })"#;
    intercept(page, method, part, &format!("Promise.resolve({problem})"));
}

/// Sends the requests, but keeps their answers back until [`release_answers`].
pub fn hold_answers(page: &Page, method: &str, part: &str) {
    page.run("window.held = []", &[]);
    let answer =
        "send(request).then((it) => new Promise((resolve) => held.push(() => resolve(it))))";
    intercept(page, method, part, answer);
}

pub fn held_answers(page: &Page) -> u64 {
    page.run("return held.length", &[]).as_u64().unwrap()
}

/// Delivers the answers that were kept back, and returns once the page has had time to draw them.
pub fn release_answers(page: &Page) {
    let script = "for (const release of held.splice(0)) release();
        return realFetch('healthz').then(() => new Promise(requestAnimationFrame))";
    page.run(script, &[]);
}

/// Lets later requests through again.
pub fn restore_requests(page: &Page) {
    page.run("window.fetch = realFetch", &[]);
}
