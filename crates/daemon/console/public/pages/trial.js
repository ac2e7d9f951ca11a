// Asking the daemon what rules would do, before they are added.

import { ask, causeOf, get, hasStatus } from "../api.js";
import { h } from "../dom.js";
import { findingList, note, prose, ruleText } from "../parts.js";

/**
 * @typedef {object} Terms What goes with a rule when it is added.
 * @property {string | null} for
 * @property {string | null} comment
 * @property {boolean} force
 *
 * @typedef {object} Trial
 * @property {string} rule
 * @property {string | null} refusal
 * @property {Api.Rule | undefined} replaces The local rule with the same match.
 * @property {string[]} warnings
 * @property {Api.Checked} checked
 */

/**
 * @param {string} rule
 * @param {Terms} terms
 * @param {AbortSignal} signal
 * @returns {Promise<Trial>}
 */
export async function tryRule(rule, terms, signal) {
  /** @type {Trial} */
  const trial = {
    rule,
    refusal: null,
    replaces: undefined,
    warnings: [],
    checked: { findings: [], unfinished: [] },
  };
  const refused = (/** @type {unknown} */ error) => {
    if (hasStatus(error, 0)) throw error;
    trial.refusal ??= causeOf(error);
    return null;
  };
  /** @type {Api.Tried | null} */
  const tried = await ask("POST", "rules", { rule, ...terms, dry_run: true }).catch(refused);
  trial.checked = (await ask("POST", "check", { rule }).catch(refused)) ?? trial.checked;
  trial.warnings = tried?.warnings ?? [];
  if (tried?.replaced || tried?.renewed) {
    /** @type {Api.RuleDetail} */
    const { paths } = await get(`rules/${tried.id}`, signal);
    trial.replaces = paths.find(({ from }) => from === "local");
  }
  return trial;
}

/**
 * @param {Trial} trial
 * @param {boolean} named Whether to begin with the rule, which may not be what was typed.
 */
export function trialReport({ rule, refusal, replaces, warnings, checked }, named) {
  const isClean = !refusal && checked.findings.length + checked.unfinished.length === 0;
  return h(
    "div",
    { class: "trial" },
    named && h("p", { class: "well" }, ruleText(rule)),
    refusal && note("bad", refusal),
    replaces && h("p", { class: "note info" }, "It takes the place of ", ruleText(replaces.rule)),
    warnings.map((warning) => note("warn", warning)),
    findingList(checked),
    isClean && note("good", "the check found nothing wrong"),
  );
}

/**
 * A remark on the text, under the words that it is about.
 * @param {"bad" | "warn"} tone
 * @param {string} text
 * @param {Api.Remark} remark
 */
export function placed(tone, text, { message, line, column, length }) {
  const lines = text.split("\n");
  const characters = [...(lines[line - 1] ?? "")];
  const part = (/** @type {number} */ from, /** @type {number} */ to) =>
    characters.slice(Math.max(0, from), to).join("");
  const [start, end] = [column - 1, column - 1 + length];
  const place = h(
    "code",
    {},
    part(start - 60, start),
    h("mark", {}, part(start, end) || " "),
    part(end, end + 40),
  );
  return h(
    "div",
    { class: `note ${tone}` },
    h("div", {}, lines.length > 1 && `Line ${line}: `, prose(message)),
    place,
  );
}
