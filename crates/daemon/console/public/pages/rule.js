import { get, hasStatus, withQuery } from "../api.js";
import { sparkline } from "../chart.js";
import {
  badge,
  card,
  definitionList,
  empty,
  heading,
  hint,
  ruleText,
  table,
  timeText,
  untrustedText,
} from "../components.js";
import { h, update } from "../dom.js";
import { count, duration, rate, secondsUntil, sentence, withSiPrefix } from "../format.js";
import { poll } from "../poll.js";
import { enforceButton, withdrawButton } from "../rule-actions.js";
import { addAgainLink, editLink } from "../rule-origin.js";
import { fleetCard } from "./fleet-rules.js";
import { logTable } from "./log.js";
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
  const [tools, summary, counters, details, deliveries, paths, history, errorBox] = [
    h("div", { class: "tools" }),
    h("div"),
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
  const reload = poll(signal, 2000, errorBox, async (signal) => {
    const nullIfNotFound = (/** @type {unknown} */ error) =>
      hasStatus(error, 404) ? null : Promise.reject(error);
    /** @type {[Api.RuleDetail | null, Api.Traffic | null, Api.LogEntry[]]} */
    const [rule, traffic, entries] = await Promise.all([
      get(`rules/${pathParam}`, signal).catch(nullIfNotFound),
      get(withQuery("traffic", { rule: pathParam, since: String(2 ** 32 - 1) }), signal).catch(
        nullIfNotFound,
      ),
      get(withQuery("log", { rule: pathParam, limit: "20" }), signal),
    ]);
    update(history, entries.length ? logTable(entries, false) : empty("The log has nothing on this rule."));
    ruleCards.hidden = !rule;
    if (!rule) {
      const text = entries.find((entry) => entry.rule)?.rule;
      update(tools, addAgainLink(entries, identity));
      update(
        summary,
        summaryCard(text, "gone", text ? "This rule is no longer held." : "There is no rule with this id."),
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
      card("History", history),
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
  const why = h("p", {}, badge(state), " ", meaning, " ", reason && untrustedText(sentence(reason)));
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

/**
 * @param {Api.Rule} rule
 * @param {Api.Traffic | null} traffic
 */
function counterFigures(rule, traffic) {
  if (traffic && !traffic.passed && !traffic.matched)
    return empty("This daemon filters no interface, and counts nothing.");
  const now = traffic?.rules[0];
  const figure = (/** @type {string[]} */ ...[label, large, small]) =>
    h("div", { class: "figure" }, h("span", {}, label), h("strong", {}, large), h("small", {}, small));
  return [
    h(
      "div",
      { class: "figures" },
      figure("Now", rate(now?.packet_rate ?? 0, "packets"), rate(now?.bit_rate ?? 0, "bits")),
      figure("Packets in all", count(rule.packets), withSiPrefix(rule.bytes, "B")),
    ),
    now && h("div", { class: "trend" }, sparkline(now.recent), hint("The last five minutes")),
  ];
}

/** @param {Api.RuleDetail} rule */
function detailList(rule) {
  const code = (/** @type {string} */ text) => h("code", {}, text);
  const noExpiry = rule.from === "local" ? "Never" : "When the neighbour withdraws it";
  return definitionList([
    [
      "Expires",
      rule.expires ? [`in ${duration(secondsUntil(rule.expires))}, at `, timeText(rule.expires)] : noExpiry,
    ],
    ["Comment", untrustedText(rule.comment)],
    ["VRFs", untrustedText(rule.vrfs.join(", "))],
    ["Id", code(rule.id)],
    ["Family", rule.family],
    ["NLRI bytes", code(rule.nlri.replace(/..(?!$)/g, "$& "))],
    ["Communities", rule.communities.length > 0 && code(rule.communities.join(" "))],
  ]);
}

/**
 * @param {Api.PathDetail} path
 * @param {number} index
 */
function pathFacts(path, index) {
  const isLocal = path.from === "local";
  return definitionList([
    [
      "From",
      [
        isLocal ? "This daemon" : path.from,
        " ",
        index > 0 && badge(path.state),
        path.stale && badge("stale", "warn"),
      ],
    ],
    ["Rule", index > 0 && ruleText(path.rule)],
    ["Reason", index > 0 && untrustedText(path.reason)],
    ["Held by", path.holders.length > 1 && untrustedText(path.holders.join(", "))],
    ["Added by", untrustedText(path.owner)],
    ["File", untrustedText(path.file)],
    ["AS path", !isLocal && (path.as_path || "empty")],
    ["Origin", !isLocal && path.origin],
    ["Local preference", path.local_pref?.toString()],
    ["MED", path.med?.toString()],
    ["Before policy", path.received && ruleText(path.received.rule)],
  ]);
}

/** @param {Api.RuleDetail} rule */
function deliveryTable({ neighbors, observe }) {
  if (neighbors.length === 0)
    return empty(observe ? "An observed rule is sent to nobody." : "No neighbour is sent this rule.");
  return table(neighbors, [
    [
      "Neighbour",
      "main",
      ({ address, reason }) => [
        h("a", { class: "code", href: `#/neighbors/${address}` }, address),
        reason && hint(untrustedText(reason)),
      ],
    ],
    ["State", "badge", ({ state }) => badge(state)],
  ]);
}
