// Asks the daemon what a rule would do before it is added, and shows the result.

import { errorMessage, get, hasStatus, request } from "../api.js";
import { excerpt, findingList, note, ruleText, withCodeSpans } from "../components.js";
import { h } from "../dom.js";

/**
 * @typedef {object} DryRun
 * @property {string} rule
 * @property {string | null} refusal
 * @property {Api.Rule | undefined} replaces The local rule with the same match.
 * @property {string[]} warnings
 * @property {Api.CheckResult} checked
 */

/**
 * @param {string} rule
 * @param {Pick<Api.AddRule, "for" | "comment" | "force">} options
 * @param {AbortSignal} signal
 * @returns {Promise<DryRun>}
 */
export async function dryRun(rule, options, signal) {
  /** @type {DryRun} */
  const result = {
    rule,
    refusal: null,
    replaces: undefined,
    warnings: [],
    checked: { findings: [], unfinished: [] },
  };
  const recordRefusal = (/** @type {unknown} */ error) => {
    if (hasStatus(error, 0)) throw error;
    result.refusal ??= errorMessage(error);
    return null;
  };
  /** @type {Api.DryRunResult | null} */
  const response = await request("POST", "rules", { rule, ...options, dry_run: true }).catch(recordRefusal);
  result.checked = (await request("POST", "check", { rule }).catch(recordRefusal)) ?? result.checked;
  result.warnings = response?.warnings ?? [];
  if (response?.replaced || response?.renewed) {
    /** @type {Api.RuleDetail} */
    const { paths } = await get(`rules/${response.id}`, signal);
    result.replaces = paths.find(({ from }) => from === "local");
  }
  return result;
}

/**
 * @param {DryRun} result
 * @param {boolean} showRule Whether to begin with the rule, which may not be what was typed.
 */
export function dryRunReport({ rule, refusal, replaces, warnings, checked }, showRule) {
  const isClean =
    !refusal && !checked.findings.length && !checked.unfinished.length && !checked.warnings?.length;
  return h(
    "div",
    { class: "report" },
    showRule && h("p", { class: "well" }, ruleText(rule)),
    refusal && note("bad", refusal),
    replaces && h("p", { class: "note info" }, "It takes the place of ", ruleText(replaces.rule)),
    warnings.map((warning) => note("warn", warning)),
    findingList(checked),
    isClean && note("good", "the check found nothing wrong"),
  );
}

/**
 * Renders an error or a warning, with an excerpt of the text that marks its location.
 * @param {"bad" | "warn"} tone
 * @param {string} text
 * @param {Api.Diagnostic} diagnostic
 */
export function diagnosticNote(tone, text, { message, line, column, length }) {
  const lines = text.split("\n");
  return h(
    "div",
    { class: `note ${tone}` },
    h("div", {}, lines.length > 1 && `Line ${line}: `, withCodeSpans(message)),
    excerpt(lines[line - 1] ?? "", column - 1, length),
  );
}
