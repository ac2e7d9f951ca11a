// The elements that several pages share.

import { withQuery } from "./api.js";
import { h } from "./dom.js";
import { dateAndTime, sentence } from "./format.js";

/** @typedef {"good" | "info" | "warn" | "bad" | "plain"} Tone */

/** @type {[Tone, string[]][]} */
const TONES = [
  [
    "good",
    ["active", "established", "sent", "pass", "passed", "added", "enforced", "accepted", "session-up"],
  ],
  ["info", ["observed", "queued", "redirect", "redirected", "decides", "replaced", "applied"]],
  [
    "warn",
    ["withheld", "limit", "limited", "unenforced", "shadowed", "redundant", "conflict", "lost-intent"],
  ],
  [
    "bad",
    ["invalid", "refused", "drop", "dropped", "session-down", "unmatchable", "broad", "lost-exception"],
  ],
  ["bad", ["attack-started"]],
  ["warn", ["attack-changed"]],
  ["good", ["attack-ended"]],
];

/**
 * @param {string} word
 * @param {Tone} [tone]
 */
export function badge(word, tone = TONES.find(([, words]) => words.includes(word))?.[0] ?? "plain") {
  return h("span", { class: `badge ${tone}` }, word);
}

/**
 * Shows every BGP state but `established` as down, since a session's `active` must not look like a rule's.
 * @param {string} state
 */
export const sessionBadge = (state) => (state === "established" ? badge(state) : badge("down", "bad"));

/**
 * Isolates text from a user or a neighbour, so that its bidi controls cannot reorder the text around it.
 * @param {string | null} text
 */
export const untrustedText = (text) => text && h("bdi", { class: "untrusted" }, text);

/** @param {Child[]} children */
export const hint = (...children) => h("div", { class: "hint" }, children);

/**
 * Renders a message from the daemon, with the text between backticks as code.
 * @param {string} text
 */
export const withCodeSpans = (text) =>
  text.split(/`([^`]+)`/).map((part, index) => (index % 2 ? h("code", {}, part) : part));

/**
 * As {@link untrustedText}, for a reason of the daemon's, which may have code between backticks.
 * @param {string | null} text
 */
export const untrustedReason = (text) => text && h("bdi", { class: "untrusted" }, withCodeSpans(text));

/**
 * Renders the part of a line around a mistake, with the mistake marked. Positions count characters from 0.
 * @param {string} line
 * @param {number} start
 * @param {number} length
 */
export function excerpt(line, start, length) {
  const [characters, end] = [[...line], start + length];
  const part = (/** @type {number} */ from, /** @type {number} */ to) =>
    characters.slice(Math.max(0, from), to).join("");
  const mistake = h("mark", {}, part(start, end) || " ");
  return h("code", { class: "excerpt" }, part(start - 60, start), mistake, part(end, end + 40));
}

/** A syntax error as the daemon words it for a terminal: a position, a message, a line and carets under it. */
const CARET_DRAWING = /^([^\n]*)\n *\|\n *\d+ \| ([^\n]*)\n *\| ( *)(\^+)/m;

/**
 * Renders a message from the daemon as a sentence. A marked excerpt takes the place of each caret drawing.
 * @param {string} text
 * @returns {Child}
 */
export function messageText(text) {
  const drawing = CARET_DRAWING.exec(text);
  if (!drawing) return withCodeSpans(sentence(text));
  const [whole, words = "", line = "", indent = "", carets = ""] = drawing;
  const message = text.slice(0, drawing.index) + words.replace(/line \d+, column \d+: /, "");
  const rest = text.slice(drawing.index + whole.length).trim();
  return [
    withCodeSpans(sentence(message)),
    excerpt(line, indent.length, carets.length),
    rest && messageText(rest),
  ];
}

/**
 * @param {Tone} tone
 * @param {string} text
 */
export const note = (tone, text) => h("p", { class: `note ${tone}` }, messageText(text));

/** @param {Child[]} children */
export const empty = (...children) => h("p", { class: "empty" }, children);

/**
 * Renders a rule's text, with its actions in bold.
 * @param {string} text
 */
export function ruleText(text) {
  const [match = "", actions] = text.split(" then ");
  // A line breaks between components, and never between a name and its value.
  const components = [...match.matchAll(/(\S+) ?(\S*)/g)].map(([, name, value]) => [
    h("span", {}, h("span", { class: "keyword" }, name), " ", value),
    " ",
  ]);
  const then = actions && h("span", {}, h("span", { class: "keyword" }, "then"), " ", h("b", {}, actions));
  return h("code", { class: "rule" }, components, then);
}

/** @param {{id: string, rule: string}} rule */
export const ruleLink = ({ id, rule }) =>
  h("a", { class: "rule-link", href: `#/rules/${id}` }, ruleText(rule));

/**
 * @param {string} text
 * @param {string} packet What to explain, if that has more fields than the text.
 */
export const packetLink = (text, packet = text) =>
  h(
    "a",
    { class: "rule-link", href: withQuery("#/explain", { packet }), title: "Explain this packet" },
    ruleText(text),
  );

/** @param {string} time */
export const timeText = (time) => h("time", { datetime: time, title: time }, dateAndTime(time));

/**
 * @param {string} title
 * @param {Child} [tools]
 */
export const heading = (title, tools) =>
  h("div", { class: "heading" }, h("h1", {}, title), h("div", { class: "tools" }, tools));

/**
 * @param {string} title
 * @param {Child} body
 * @param {Child} [tools]
 */
export const card = (title, body, tools) =>
  h("section", { class: "card", "aria-label": title }, h("header", {}, h("h2", {}, title), tools), body);

/**
 * Each column has a title, a kind for its style, and a function that renders its cell. On a phone the rows are stacked.
 * @template Row
 * @param {Row[]} rows
 * @param {[string, "main" | "badge" | "short" | "number" | "figure", (row: Row) => Child][]} columns
 */
export function table(rows, columns) {
  const titles = columns.map(([title, kind]) => h("th", { class: `is-${kind}`, scope: "col" }, title));
  const cells = (/** @type {Row} */ row) =>
    columns.map(([title, kind, render]) =>
      h("td", { class: `is-${kind}`, "data-title": title }, render(row)),
    );
  const body = rows.map((row) => h("tr", {}, cells(row)));
  return h("table", {}, h("thead", {}, h("tr", {}, titles)), h("tbody", {}, body));
}

/**
 * Renders a large number under its label.
 * @param {string} label
 * @param {string} large
 * @param {string} [small]
 * @param {string} [series] The series of a chart whose colour it has.
 */
export const figure = (label, large, small, series = "") =>
  h(
    "div",
    { class: `figure ${series}`.trim() },
    h("span", {}, label),
    h("strong", {}, large),
    small && h("small", {}, small),
  );

/**
 * Renders pairs of name and value, leaving out those with no value.
 * @param {[string, Child][]} pairs
 */
export function definitionList(pairs) {
  const given = pairs.filter(([, value]) => value);
  return h(
    "dl",
    {},
    given.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]),
  );
}

/**
 * @param {string} title
 * @param {HTMLElement} control
 */
export const field = (title, control) => h("label", { class: "field" }, h("span", {}, title), control);

/** @param {import("./dom.js").Attributes} attributes */
export const codeInput = (attributes) =>
  h("input", {
    class: "code",
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
    ...attributes,
  });

/**
 * @param {string} name
 * @param {[string, string][]} choices Values, with their labels.
 * @param {string | null} [chosen]
 */
export function select(name, choices, chosen) {
  const options = choices.map(([value, label]) => h("option", { value, selected: value === chosen }, label));
  return h("select", { name }, options);
}

/** @param {Api.CheckResult} checked */
export function findingList({ findings, unfinished, omitted, warnings }) {
  const item = (/** @type {Api.Finding} */ finding) =>
    h(
      "li",
      {},
      h("p", {}, badge(finding.kind), " ", withCodeSpans(sentence(finding.message))),
      definitionList([
        ["Rule", ruleText(finding.rule)],
        [
          "Because of",
          finding.others.length > 0 &&
            finding.others.slice(0, 5).map((other) => h("div", {}, ruleLink(other))),
        ],
        ["For example", finding.witness && ruleText(finding.witness)],
      ]),
    );
  const shown = findings.slice(0, 20);
  return [
    (warnings ?? []).map((warning) => note("warn", warning)),
    shown.length > 0 && h("ul", { class: "findings" }, shown.map(item)),
    shown.length < findings.length &&
      note("warn", `there are ${findings.length - shown.length} more findings`),
    unfinished.length > 0 && note("warn", `the check ran out of time for ${unfinished.length} of the rules`),
    Boolean(omitted) && note("warn", `this rule may affect ${omitted} more rules`),
  ];
}
