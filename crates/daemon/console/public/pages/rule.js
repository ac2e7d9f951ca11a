import { get, hasStatus, withQuery } from "../api.js";
import { badge, card, heading, ruleText, untrustedReason } from "../components.js";
import { NO_POINTS } from "../counting.js";
import { h, update } from "../dom.js";
import { sentence } from "../format.js";
import { poll } from "../poll.js";
import { enforceButton, withdrawButton } from "../rule-actions.js";
import { addAgainLink, editLink } from "../rule-origin.js";
import { fleetCard } from "./fleet-rules.js";
import { counterFigures, deliveryTable, detailList, pathFacts } from "./rule-facts.js";
import { historyCard } from "./rule-history.js";
import { sampleList } from "./samples.js";

/** @type {Record<Api.State, string>} */
const STATE_DESCRIPTIONS = {
  active: "It is chosen and at work.",
  observed: "It counts and samples the packets that it matches, and changes none.",
  backup: "Another path for the same match is chosen.",
  invalid: "It failed validation, and is neither enforced nor passed on.",
  refused: "It is neither enforced nor passed on.",
  unenforced: "It is chosen, but is not in this host's filter.",
};

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function rulePage({ identity, pathParam, signal }) {
  const [tools, summary, counters, details, deliveries, paths, errorBox] = [
    h("div", { class: "tools" }),
    h("div"),
    h("div"),
    h("div"),
    h("div"),
    h("div"),
    h("div"),
  ];
  const ruleCards = h(
    "div",
    { class: "stack", hidden: true },
    h(
      "div",
      { class: "columns" },
      card("Counters", counters),
      card("Details", details),
      card("Origin and path", paths),
      !identity.prefixes && card("Sent to", deliveries),
    ),
    card("Recent samples", sampleList(pathParam, signal)),
  );
  const history = historyCard(pathParam, signal);
  let lastSeen = "";
  const reload = poll(signal, 2000, errorBox, async (signal) => {
    const nullIfNotFound = (/** @type {unknown} */ error) =>
      hasStatus(error, 404) ? null : Promise.reject(error);
    /** @type {[Api.RuleDetail | null, Api.Traffic | null]} */
    const [rule, traffic] = await Promise.all([
      get(`rules/${pathParam}`, signal).catch(nullIfNotFound),
      get(withQuery("traffic", { rule: pathParam, since: NO_POINTS }), signal).catch(nullIfNotFound),
    ]);
    /** @type {Api.LogEntry[]} */
    const entries = rule ? [] : await get(withQuery("log", { rule: pathParam, limit: "20" }), signal);
    // The history is reloaded with each change, so that it never disagrees with the rest of the page.
    const seen = JSON.stringify(rule && [rule.holds, rule.paths.map((it) => [it.from, it.rule, it.state])]);
    if (seen !== lastSeen && (lastSeen || !rule)) history.follow(Boolean(rule));
    lastSeen = seen;
    ruleCards.hidden = !rule;
    if (!rule) {
      const text = entries.find((entry) => entry.rule)?.rule;
      update(tools, addAgainLink(entries, identity));
      update(
        summary,
        summaryCard(
          text,
          "gone",
          text ? "This rule is no longer held." : "There is no rule with this id now.",
        ),
      );
      return;
    }
    const local = rule.paths.find(({ from }) => from === "local");
    const mayChange = local && !identity.read_only && (!identity.prefixes || local.owner !== null);
    // A token with prefixes may not enforce a rule that would replace a neighbour's.
    const mayOnlyWithdraw = identity.prefixes && local?.observe && rule.paths.some(isInUse);
    const makeTools = mayOnlyWithdraw ? withdrawButton : buttons;
    update(tools, mayChange && makeTools(local, identity, () => reload()));
    update(
      summary,
      summaryCard(
        rule.rule,
        rule.state,
        STATE_DESCRIPTIONS[/** @type {Api.State} */ (rule.state)],
        rule.reason,
      ),
    );
    update(counters, counterFigures(rule, traffic));
    update(details, detailList(rule));
    update(paths, rule.paths.toReversed().map(pathFacts));
    update(deliveries, deliveryTable(rule));
  });
  const content = [
    heading("Rule", tools),
    errorBox,
    h(
      "div",
      { class: "stack" },
      summary,
      !identity.prefixes && fleetCard(pathParam, signal),
      ruleCards,
      history.element,
    ),
  ];
  return { title: `Rule ${pathParam}`, content };
}

/** @param {Api.PathDetail} path */
const isInUse = ({ observe, state }) => !observe && state !== "invalid" && state !== "refused";

/**
 * @param {string | null | undefined} text
 * @param {string} state
 * @param {string} meaning
 * @param {string | null} [reason]
 */
function summaryCard(text, state, meaning, reason) {
  const why = h("p", {}, badge(state), " ", meaning, " ", reason && untrustedReason(sentence(reason)));
  return h("div", { class: "card summary" }, text && ruleText(text), why);
}

/**
 * @param {Api.Rule} local
 * @param {Api.Identity} identity
 * @param {() => void} onDone
 */
function buttons(local, identity, onDone) {
  return [
    editLink(local),
    withdrawButton(local, identity, onDone),
    local.observe && enforceButton(local, onDone),
  ];
}
