// Asks the daemon what a change would do before it is made, and shows the result.

import { errorMessage, get, hasStatus, request } from "./api.js";
import { definitionList, findingList, note, ruleText, timeText, untrustedText } from "./components.js";
import { h } from "./dom.js";
import { holdToChange } from "./rule-origin.js";

/**
 * A request that adds or edits one rule, with the text that the rule will have.
 * @typedef {{rule: string, route: "rules", body: Api.AddRule}
 *   | {rule: string, route: `rules/${string}/edit`, body: Api.EditRule}} Change
 */

/**
 * @typedef {object} DryRun
 * @property {Change} change
 * @property {string | null} refusal
 * @property {Api.DryRunResult | null} result
 * @property {Api.Hold | undefined} replaces The hold with the same match.
 * @property {Api.CheckResult} checked
 */

/** The statuses with which the daemon refuses a change. Any other error leaves the change unchecked. */
const REFUSALS = [400, 403, 404, 409, 422];

/**
 * @template T
 * @param {Change} change
 * @param {{dry_run?: boolean, observe?: boolean}} more
 * @returns {Promise<T>}
 */
export const sendChange = ({ route, body }, more) =>
  request("POST", /** @type {"rules"} */ (route), /** @type {Api.AddRule} */ ({ ...body, ...more }));

/**
 * @param {Change} change
 * @param {PageContext} context
 * @returns {Promise<DryRun>}
 */
export async function dryRun(change, { identity, signal }) {
  /** @type {string | null} */
  let refusal = null;
  const recordRefusal = (/** @type {unknown} */ error) => {
    if (!REFUSALS.some((status) => hasStatus(error, status))) throw error;
    refusal ??= hasStatus(error, 404)
      ? "the rule has expired or been withdrawn meanwhile"
      : errorMessage(error);
    return null;
  };
  /** @type {Api.DryRunResult | null} */
  const result = await sendChange(change, { dry_run: true }).catch(recordRefusal);
  /** @type {Api.CheckResult | null} */
  const checked = await request("POST", "check", { rule: change.rule }).catch(recordRefusal);
  const replaces = result?.replaced
    ? holdToChange(await get(`rules/${result.id}`, signal), identity)
    : undefined;
  return { change, refusal, result, replaces, checked: checked ?? { findings: [], unfinished: [] } };
}

/**
 * @param {DryRun} dryRun
 * @param {boolean} showRule Whether to begin with the rule, which may not be what was typed.
 * @param {Api.Hold} [edited] The hold that an edit started from.
 */
export function dryRunReport({ change, refusal, result, replaces, checked }, showRule, edited) {
  const isClean =
    !refusal && !checked.findings.length && !checked.unfinished.length && !checked.warnings?.length;
  return h(
    "div",
    { class: "report" },
    showRule && h("p", { class: "well" }, ruleText(result?.rule ?? change.rule)),
    refusal && note("bad", refusal),
    result && replaces && comparison("It takes the place of the rule with this match.", replaces, result),
    result && !replaces && edited && comparison("Compared with the rule that you edit:", edited, result),
    result &&
      !/(^| )(dst|src) /.test(result.rule) &&
      note("warn", "the rule names no address, so it applies to every destination"),
    result?.warnings.map((warning) => note("warn", warning)),
    findingList(checked),
    isClean && note("good", "the check found nothing wrong"),
  );
}

/**
 * Compares a hold with the rule that a change would store.
 * @param {string} title
 * @param {Api.Hold} old
 * @param {Api.DryRunResult} result
 */
function comparison(title, old, result) {
  /**
   * @param {"rule" | "expires" | "comment"} name
   * @param {(value: string) => Child} render
   * @param {string} none
   */
  const compare = (name, render, none) => {
    const show = (/** @type {string | null} */ value) => (value === null ? none : render(value));
    if (old[name] === result[name]) return [show(old[name]), " (unchanged)"];
    return [h("del", {}, show(old[name])), " → ", h("ins", {}, show(result[name]))];
  };
  const end = (/** @type {string | null} */ time) => (time ? Date.parse(time) : Infinity);
  return [
    h(
      "div",
      { class: "note info changes" },
      title,
      definitionList([
        ["Rule", compare("rule", ruleText, "")],
        ["Expires", compare("expires", timeText, "never")],
        ["Comment", compare("comment", untrustedText, "none")],
      ]),
    ),
    end(result.expires) < end(old.expires) && note("warn", "this makes the rule end sooner"),
  ];
}
