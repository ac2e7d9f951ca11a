//! Uses a page as a person would: finds elements by role and name, and waits for them to appear.

use std::time::{Duration, Instant};

use fantoccini::actions::{InputSource, KeyAction, KeyActions};
use fantoccini::elements::Element;
pub use fantoccini::key::Key;
use serde_json::{Value, json};

use super::browser::Browser;
use super::wait::TIMEOUT;

/// Functions that every script can call. An element's name is what a screen reader would say.
const PRELUDE: &str = r#"
    const words = (text) => text.replace(/\s+/g, " ").trim();
    const nameOf = (element) => {
        const label = element.labels?.[0]?.cloneNode(true);
        label?.querySelector("input, select, textarea")?.remove();
        return words(element.ariaLabel ?? (label ?? element).textContent);
    };
    const shown = (selector) => [...document.querySelectorAll(selector)].filter((it) => it.checkVisibility());
    const named = (selector, name) => shown(selector).find((it) => nameOf(it) === name);
"#;
const FIELD: &str = "input, select, textarea";
const MAX_TABS: usize = 60;
const MAX_PAUSE: Duration = Duration::from_millis(100);

/// The browser's one tab.
pub struct Page<'a>(pub &'a Browser);

/// A part of the page whose text can be read.
#[derive(Clone, Copy, Debug)]
pub enum PagePart<'a> {
    /// The whole page.
    Body,
    /// The section with this name.
    Region(&'a str),
    /// The elements that match this CSS selector, such as `dialog` or `[role=alert]`.
    Css(&'a str),
}

impl Page<'_> {
    /// Runs JavaScript as the body of a function that gets `arguments`, and returns its result.
    #[track_caller]
    pub fn run(&self, script: &str, arguments: &[&str]) -> Value {
        let arguments = arguments.iter().map(|&text| text.into()).collect();
        let script = format!("{PRELUDE}{script}");
        self.0
            .wait(self.0.client.execute(&script, arguments))
            .unwrap()
    }

    /// Loads a URL.
    pub fn open(&self, url: &str) {
        self.0.wait(self.0.client.goto(url)).unwrap();
    }

    /// Goes to a page of the console, such as `rules?state=active`, and returns once it is drawn.
    pub fn visit(&self, route: &str) {
        let script = "return new Promise((resolve) => {
            if (location.hash === arguments[0]) resolve();
            addEventListener('hashchange', () => resolve(), { once: true });
            location.hash = arguments[0];
        })";
        self.run(script, &[&format!("#/{route}")]);
    }

    /// Sets the size of the viewport.
    pub fn resize(&self, width: u32, height: u32) {
        let screen =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.0
            .devtools("Emulation.setDeviceMetricsOverride", screen);
    }

    /// Returns the visible text of `part`, with one space between words.
    pub fn text(&self, part: PagePart) -> String {
        let selector = match part {
            PagePart::Body => "body".into(),
            PagePart::Region(name) => format!("section[aria-label={name:?}]"),
            PagePart::Css(selector) => selector.into(),
        };
        let script = "return words(shown(arguments[0]).map((it) => it.innerText).join(' '))";
        self.run(script, &[&selector]).as_str().unwrap().into()
    }

    /// Waits until `part` shows `words`. Case is ignored, as styles may change it.
    #[track_caller]
    pub fn expect(&self, part: PagePart, words: &str) {
        let has_them = || {
            self.text(part)
                .to_lowercase()
                .contains(&words.to_lowercase())
        };
        self.until(&format!("{part:?} to show {words:?}"), has_them);
    }

    /// Waits until `holds` is true, or fails with the text of the page.
    #[track_caller]
    pub fn until(&self, what: &str, mut holds: impl FnMut() -> bool) {
        self.retry(|| holds().then_some(()).ok_or_else(|| what.into()));
    }

    /// Returns whether the page has an enabled button with this name.
    pub fn has_button(&self, button: &str) -> bool {
        self.find("button", button).is_ok()
    }

    /// Clicks a button, once.
    #[track_caller]
    pub fn press(&self, button: &str) {
        self.click("button", button);
    }

    /// Clicks a link.
    #[track_caller]
    pub fn follow(&self, link: &str) {
        self.click("a[href]", link);
    }

    /// Types `text` over the content of a field.
    #[track_caller]
    pub fn fill(&self, label: &str, text: &str) {
        let field = self.select_all(label);
        self.0.wait(field.send_keys(text)).unwrap();
    }

    /// Replaces the content of a field with one input event.
    #[track_caller]
    pub fn paste(&self, label: &str, text: &str) {
        self.select_all(label);
        self.0.devtools("Input.insertText", json!({ "text": text }));
    }

    /// Picks an option with the arrow keys, as chromedriver's click on one fires no `input` event.
    #[track_caller]
    pub fn choose(&self, label: &str, value: &str) {
        let list = self.retry(|| self.find("select", label));
        let script = "return [...named('select', arguments[0]).options]
            .findIndex((it) => it.value === arguments[1])";
        let position = self.run(script, &[label, value]).as_u64().expect(value);
        let keys = format!("{}{}", Key::Home, Key::Down.repeat(position as usize));
        self.0.wait(list.send_keys(&keys)).unwrap();
    }

    /// Waits until a field's `property`, such as `value`, is `expected`.
    #[track_caller]
    pub fn expect_field(&self, label: &str, property: &str, expected: &str) {
        let script = "return named(arguments[0], arguments[1])?.[arguments[2]]";
        self.retry(|| match self.run(script, &[FIELD, label, property]) {
            found if found == expected => Ok(()),
            found => Err(format!(
                "the {property} of {label} is {found}, not {expected:?}"
            )),
        });
    }

    /// Presses keys, wherever the focus is.
    pub fn press_keys(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|value| [KeyAction::Down { value }, KeyAction::Up { value }]);
        let strokes = strokes.fold(KeyActions::new("keyboard".into()), KeyActions::then);
        self.0.wait(self.0.client.perform_actions(strokes)).unwrap();
    }

    /// Presses Tab until the element with this name has the focus.
    #[track_caller]
    pub fn tab_to(&self, name: &str) {
        let mut visited = Vec::new();
        while visited.len() < MAX_TABS {
            match self.run("return nameOf(document.activeElement).slice(0, 40)", &[]) {
                focused if focused == name => return,
                focused => visited.push(focused),
            }
            self.press_keys(&Key::Tab);
        }
        panic!("Tab does not reach {name:?}, only {visited:?}");
    }

    /// Repeats `attempt` until it succeeds. The pauses grow, as each attempt costs the browser
    /// several milliseconds.
    #[track_caller]
    fn retry<T>(&self, mut attempt: impl FnMut() -> Result<T, String>) -> T {
        let start = Instant::now();
        loop {
            match attempt() {
                Ok(value) => return value,
                Err(error) if start.elapsed() > TIMEOUT => {
                    panic!(
                        "gave up waiting: {error}, on: {}",
                        self.text(PagePart::Body)
                    )
                }
                Err(_) => std::thread::sleep(start.elapsed().min(MAX_PAUSE)),
            }
        }
    }

    #[track_caller]
    fn select_all(&self, label: &str) -> Element {
        let field = self.retry(|| self.find(FIELD, label));
        let script = "const field = named(...arguments); field.focus(); field.select()";
        self.run(script, &[FIELD, label]);
        field
    }

    #[track_caller]
    fn click(&self, selector: &str, name: &str) {
        // A click fails, with no effect, if the page has just replaced its target.
        self.retry(|| {
            let target = self.find(selector, name)?;
            self.0
                .wait(target.click())
                .map_err(|error| error.to_string())
        });
    }

    fn find(&self, selector: &str, name: &str) -> Result<Element, String> {
        let script = "const it = named(...arguments);
            return it?.matches(':disabled, [aria-disabled=true]') ? null : it";
        let found = self.run(script, &[selector, name]);
        match found
            .as_object()
            .and_then(|reference| reference.values().next()?.as_str())
        {
            Some(id) => Ok(Element::from_element_id(
                self.0.client.clone(),
                id.to_owned().into(),
            )),
            None => Err(format!("no {selector} {name:?} to use")),
        }
    }
}
