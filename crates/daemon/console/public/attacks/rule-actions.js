// Enforces an alert's rules, and withdraws them again. Each action changes the rules that its dialog listed,
// whatever the detector has written since.

import { confirmAction } from "../actions.js";
import { errorMessage, hasStatus, request } from "../api.js";
import { findingList, hint, note, ruleText, untrustedText } from "../components.js";
import { h } from "../dom.js";
import { countOf, dateAndTime, someOf } from "../format.js";
import { DEFAULT_LIFETIME } from "../lifetimes.js";
import { notify } from "../notices.js";
import { costOfLifting, costOfRules, ruleCost, shareOfRules } from "./cost.js";
import { lifetimeField, reportOutcomes, requestEach, warningNotes } from "./dialog.js";
import { filtersHere, places, recipients } from "./protection.js";
import { bothRates } from "./rates.js";
import { blackholedPrefixes, commentFor, rulesByHand, rulesToEnforce, standing } from "./situation.js";

/** @typedef {import("./situation.js").Situation} Situation */
/** @typedef {{tried: Api.DryRunResult, checked: Api.CheckResult | string}} Trial */

/**
 * @param {Api.AttackRule} rule
 * @returns {Promise<Trial>} A check that failed gives its error's text.
 */
async function tryRule({ rule }) {
  /** @type {Api.DryRunResult} */
  const tried = await request("POST", "rules", { rule, for: DEFAULT_LIFETIME, dry_run: true });
  return { tried, checked: await request("POST", "check", { rule }).catch(errorMessage) };
}

/**
 * Says where rules would be in force, and which neighbours would lack them.
 * @param {Api.DryRunResult[]} results
 * @param {Situation} situation
 */
function placeNotes(results, { identity, status }) {
  if (identity.prefixes)
    return note("info", "this token is not told on which hosts and routers a rule takes effect");
  const byPlace = Map.groupBy(results, ({ delivery }) => places(filtersHere(status), recipients(delivery)));
  const lacking = results
    .flatMap(({ delivery }) => delivery)
    .filter(({ state }) => state === "withheld" || state === "not-sent");
  return [
    [...byPlace].map(([where, { length }]) =>
      where
        ? note("info", `${countOf(length, "rule")} would be ${where}`)
        : note(
            "bad",
            `nothing would enforce ${countOf(length, "rule")}: this host does not filter, and no neighbour would be sent it`,
          ),
    ),
    warningNotes(lacking.map(({ neighbors, reason }) => `not sent to ${someOf(neighbors)}: ${reason}`)),
  ];
}

/**
 * @param {{item: Api.AttackRule, result?: Trial, error?: unknown}} outcome
 * @param {Situation} situation
 */
function trialItem({ item: rule, result, error }, { rules }) {
  const title = h("p", { class: "well" }, ruleText(result?.tried.rule ?? rule.rule));
  if (!result) return h("li", {}, title, note("bad", `this rule is left out: ${errorMessage(error)}`));
  const { tried, checked } = result;
  const old = rules.find(({ id, from }) => id === rule.id && from === "local");
  return h(
    "li",
    {},
    title,
    hint(`Against the ${rule.vector}, of ${bothRates(rule.evidence.rate)}. ${ruleCost(rule)}`),
    tried.replaced &&
      h(
        "p",
        { class: "note warn" },
        "It takes the place, and ends the old expiry, of ",
        old ? ruleText(old.rule) : "a rule with the same match.",
      ),
    warningNotes(tried.warnings),
    typeof checked === "string" ? note("warn", `it could not be checked: ${checked}`) : findingList(checked),
  );
}

/**
 * @param {Situation} situation
 * @param {AbortSignal} signal
 * @param {string} [onlyId] Enforces only the rule with this id.
 */
export async function enforceRules(situation, signal, onlyId) {
  const wanted = rulesToEnforce(situation).filter(({ id }) => !onlyId || id === onlyId);
  if (wanted.length === 0)
    return notify("warn", "the attack has changed, and has no such rule left to enforce");
  const trials = await requestEach(wanted, tryRule);
  if (signal.aborted) return;
  const unanswered = trials.find(({ error }) => hasStatus(error, 0));
  if (unanswered) return notify("bad", "the daemon does not answer, and no rule was added");
  const accepted = trials.filter(({ result }) => result);
  const rules = accepted.map(({ item }) => item);
  if (rules.length === 0) return notify("bad", `no rule can be enforced: ${errorMessage(trials[0]?.error)}`);

  const needsReading = (/** @type {{result?: Trial}} */ { result }) =>
    !result ||
    typeof result.checked === "string" ||
    result.checked.findings.length > 0 ||
    result.tried.replaced;
  const [flagged, plain] = [trials.filter(needsReading), trials.filter((it) => !needsReading(it))];
  const lifetime = lifetimeField();
  const body = [
    costOfRules(rules),
    placeNotes(
      accepted.flatMap(({ result }) => result?.tried ?? []),
      situation,
    ),
    flagged.length > 0 &&
      trials.length > 1 &&
      note("warn", `read the remarks on the first ${countOf(flagged.length, "rule")} below`),
    lifetime.element,
    h(
      "ul",
      { class: "trials" },
      [...flagged, ...plain].map((it) => trialItem(it, situation)),
    ),
    hint("Only these rules are added. The detector will neither change nor lift them."),
  ];
  const title = `Enforce ${countOf(rules.length, "rule")} for ${situation.attack.victim}?`;
  const confirm = rules.length > 1 ? "Enforce them" : "Enforce it";
  if (!(await confirmAction({ title, body, confirm, isDangerous: false }))) return;
  const terms = { for: lifetime.value(), comment: commentFor(situation.attack) };
  reportOutcomes(
    "added",
    await requestEach(rules, ({ rule }) => request("POST", "rules", { rule, ...terms })),
  );
}

/** @param {Situation} situation */
export async function withdrawRules(situation) {
  const [{ attack }, rules] = [situation, rulesByHand(situation)];
  if (rules.length === 0) return notify("warn", "the rules have already gone");
  const hasOthers =
    blackholedPrefixes(situation).length > 0 ||
    rules.some(({ holders }) => holders.length > 1) ||
    standing(attack, attack.rules).some(({ state }) => state === "enforced");
  const item = (/** @type {Api.Rule} */ { rule, owner, expires, comment }) =>
    h(
      "li",
      {},
      h("p", { class: "well" }, ruleText(rule)),
      hint(
        "Added by ",
        untrustedText(owner),
        expires ? `, until ${dateAndTime(expires)}` : ", with no expiry",
        comment && [": ", untrustedText(comment)],
      ),
    );
  const body = [
    costOfLifting(
      attack,
      hasOthers ? "Other holders' rules and blackholes stay." : undefined,
      shareOfRules(attack, rules),
    ),
    h("ul", { class: "trials" }, rules.map(item)),
  ];
  const title = `Withdraw ${countOf(rules.length, "rule")} for ${attack.victim}?`;
  if (!(await confirmAction({ title, body, confirm: rules.length > 1 ? "Withdraw them" : "Withdraw it" })))
    return;
  const alreadyGone = (/** @type {unknown} */ error) =>
    hasStatus(error, 404) ? { warnings: [] } : Promise.reject(error);
  reportOutcomes(
    "withdrew",
    await requestEach(rules, ({ id }) => request("DELETE", `rules/${id}`).catch(alreadyGone)),
  );
}
