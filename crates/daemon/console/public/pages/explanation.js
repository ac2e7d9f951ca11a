// Renders the daemon's answer to the Explain page.

import { badge, card, hint, note, ruleLink, ruleText, table, untrustedReason } from "../components.js";
import { h } from "../dom.js";
import { count } from "../format.js";

/**
 * @param {string[]} words
 * @param {"conjunction" | "disjunction"} type
 */
const listOf = (words, type) => new Intl.ListFormat("en-GB", { type }).format(words);

/** @param {Api.Explanation} result */
function verdictCause({ protected: guard, blackhole, rules, others, actions }) {
  if (guard) return ["The guard lets it pass ahead of every rule, as it matches ", ruleText(guard)];
  if (blackhole) return ["The blackhole for ", h("code", {}, blackhole), " drops it ahead of every rule."];
  if (rules.length === 0 && !others) return "No active rule matches it.";
  return [
    "Its actions are ",
    h("code", {}, actions),
    ".",
    others && " The operator's rules have a part in this.",
  ];
}

/**
 * Renders the verdict, unless a field that was left blank decides it.
 * @param {Api.Explanation} result
 * @param {string[]} open
 */
function verdictLine(result, open) {
  const line = (/** @type {Child} */ verdict, /** @type {Child} */ detail) =>
    h("p", {}, h("span", { class: "verdict" }, verdict), " ", detail);
  if (open.length === 0) return line(badge(result.verdict), verdictCause(result));
  const [fields, verdicts] = [listOf(open, "conjunction"), result.possible_verdicts];
  const advice = `Fill in ${open.length === 1 ? "that field" : "those fields"} for the whole answer.`;
  if (verdicts.length === 1) return line(badge(result.verdict), `Its actions depend on ${fields}. ${advice}`);
  if (verdicts.length === 0)
    return line(badge(`may depend on ${fields}`, "warn"), `There are too many rules to tell. ${advice}`);
  const choices = listOf(verdicts, "disjunction");
  return line(badge(`depends on ${fields}`, "warn"), `The verdict can be ${choices}. ${advice}`);
}

/**
 * @param {string} title
 * @param {Api.ExplainedRule[]} rules
 * @param {string} column
 * @param {(rule: Api.ExplainedRule) => Child} render
 * @param {number} [more]
 */
const ruleList = (title, rules, column, render, more) =>
  rules.length > 0 &&
  card(
    title,
    table(rules, [
      [column, "badge", render],
      [
        "Rule",
        "main",
        (rule) => [
          ruleLink({ id: rule.id ?? "", rule: rule.rule }),
          rule.reason && hint(untrustedReason(rule.reason)),
        ],
      ],
      ["Origin", "short", (rule) => rule.from],
    ]),
    more ? hint(`and ${count(more)} more`) : null,
  );

/**
 * @param {Api.Explanation} result
 * @param {string} asked The packet as the user described it.
 * @param {string[]} open The fields that were left blank and matter, in words.
 * @param {boolean} hasHiddenRules
 */
export function renderExplanation(result, asked, open, hasHiddenRules) {
  const { rules, inactive, near_misses: misses } = result;
  const lists = [
    ruleList("Rules that match, in order", rules, "Role", ({ role }) => badge(role ?? "")),
    ruleList("Rules that match but are not at work", inactive, "State", ({ state }) => badge(state)),
    ruleList("Near misses", misses, "Fails on", ({ failed }) => badge(failed ?? ""), result.more_near_misses),
    result.near_misses_partial &&
      hint("The table is large, so only some rules for other addresses were looked at."),
  ];
  const packet = asked.trim().replace(/\s+/g, " ");
  const example = h("code", {}, result.packet);
  return [
    result.observed &&
      note("warn", "the packet passes, as its interface only observes. This is what enforcing would do"),
    h(
      "div",
      { class: "card summary" },
      ruleText(packet),
      verdictLine(result, open),
      hasHiddenRules &&
        hint(
          "Any rules that you cannot see were tried only on ",
          example,
          ". They may treat other values of the blank fields differently.",
        ),
    ),
    lists.some(Boolean) &&
      packet !== result.packet &&
      hint("The lists below are for one such packet: ", example),
    lists,
  ];
}
