import { get, hasStatus, withQuery } from "../api.js";
import { sparkline } from "../chart.js";
import { h, update } from "../dom.js";
import { count, rate, scaled, secondsUntil, sentence, span } from "../format.js";
import { live } from "../live.js";
import { aside, badge, card, empty, facts, heading, quoted, ruleText, table, timeText } from "../parts.js";
import { enforceButton, withdrawButton } from "../rule-actions.js";
import { logTable } from "./log.js";
import { sampleList } from "./samples.js";

/** @type {Record<Api.State, string>} */
const MEANINGS = {
  active: "It is chosen and at work.",
  observed: "It counts and samples the packets that it matches, and changes none.",
  backup: "Another path for the same match is chosen.",
  invalid: "It failed validation, and is neither enforced nor passed on.",
  refused: "It is neither enforced nor passed on.",
  unenforced: "It is chosen, but is not in this host's filter.",
};

/**
 * @param {Visit} visit
 * @returns {Page}
 */
export function rulePage({ me, subject, signal }) {
  const [tools, summary, counters, details, deliveries, paths, history, fault] = [
    h("div", { class: "tools" }),
    h("div"),
    h("div"),
    h("div"),
    h("div"),
    h("div"),
    h("div"),
    h("div"),
  ];
  const held = h(
    "div",
    { class: "stack", hidden: true },
    h(
      "div",
      { class: "columns" },
      card("Counters", counters),
      card("Details", details),
      card("Origin and path", paths),
      !me.prefixes && card("Sent to", deliveries),
    ),
    card("Recent samples", sampleList(subject, signal)),
  );
  const reload = live(signal, 2000, fault, async (signal) => {
    const unlessGone = (/** @type {unknown} */ error) =>
      hasStatus(error, 404) ? null : Promise.reject(error);
    /** @type {[Api.RuleDetail | null, Api.Traffic | null, Api.LogEntry[]]} */
    const [rule, traffic, entries] = await Promise.all([
      get(`rules/${subject}`, signal).catch(unlessGone),
      get(withQuery("traffic", { rule: subject, since: String(2 ** 32 - 1) }), signal).catch(unlessGone),
      get(withQuery("log", { rule: subject, limit: "20" }), signal),
    ]);
    update(history, entries.length ? logTable(entries, false) : empty("The log has nothing on this rule."));
    held.hidden = !rule;
    if (!rule) {
      const text = entries.find((entry) => entry.rule)?.rule;
      const again =
        text &&
        !me.read_only &&
        h("a", { class: "button", href: withQuery("#/add", { rule: text }) }, "Add it again");
      update(tools, again);
      update(
        summary,
        verdict(text, "gone", text ? "This rule is no longer held." : "There is no rule with this id."),
      );
      return;
    }
    const local = rule.paths.find(({ from }) => from === "local");
    const mayChange = local && !me.read_only && (!me.prefixes || local.owner !== null);
    // Only an operator may put a rule in the place of a neighbour's.
    const isBarred = me.prefixes && local?.observe && rule.paths.some(isInUse);
    update(tools, mayChange && (isBarred ? withdrawButton : buttons)(local, () => reload()));
    update(summary, verdict(rule.rule, rule.state, MEANINGS[rule.state], rule.reason));
    update(counters, counterFigures(rule, traffic));
    update(details, detailList(rule));
    update(paths, rule.paths.toReversed().map(pathFacts));
    update(deliveries, deliveryTable(rule));
  });
  const content = [
    heading("Rule", tools),
    fault,
    h("div", { class: "stack" }, summary, held, card("History", history)),
  ];
  return { title: `Rule ${subject}`, content };
}

/** @param {Api.Path} path */
const isInUse = ({ observe, state }) => !observe && state !== "invalid" && state !== "refused";

/**
 * @param {string | null | undefined} text
 * @param {string} state
 * @param {string} meaning
 * @param {string | null} [reason]
 */
function verdict(text, state, meaning, reason) {
  const why = h("p", {}, badge(state), " ", meaning, " ", reason && quoted(sentence(reason)));
  return h("div", { class: "card verdict" }, text && ruleText(text), why);
}

/**
 * @param {Api.Rule} local
 * @param {() => void} after
 */
function buttons(local, after) {
  const edit = withQuery("#/add", {
    rule: local.rule,
    comment: local.comment,
    for: local.expires ? null : "never",
  });
  return [
    h("a", { class: "button", href: edit }, local.expires ? "Edit or extend" : "Edit"),
    withdrawButton(local, after),
    local.observe && enforceButton(local, after),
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
      figure("Packets in all", count(rule.packets), scaled(rule.bytes, "B")),
    ),
    now && h("div", { class: "trend" }, sparkline(now.recent), aside("The last five minutes")),
  ];
}

/** @param {Api.RuleDetail} rule */
function detailList(rule) {
  const code = (/** @type {string} */ text) => h("code", {}, text);
  const lasting = rule.from === "local" ? "Never" : "When the neighbour withdraws it";
  return facts([
    [
      "Expires",
      rule.expires ? [`in ${span(secondsUntil(rule.expires))}, at `, timeText(rule.expires)] : lasting,
    ],
    ["Comment", quoted(rule.comment)],
    ["VRFs", quoted(rule.vrfs.join(", "))],
    ["Id", code(rule.id)],
    ["Family", rule.family],
    ["NLRI bytes", code(rule.nlri.replace(/..(?!$)/g, "$& "))],
    ["Communities", rule.communities.length > 0 && code(rule.communities.join(" "))],
  ]);
}

/**
 * @param {Api.Path} path
 * @param {number} index
 */
function pathFacts(path, index) {
  const isLocal = path.from === "local";
  return facts([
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
    ["Reason", index > 0 && quoted(path.reason)],
    ["Added by", quoted(path.owner)],
    ["File", quoted(path.file)],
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
        reason && aside(quoted(reason)),
      ],
    ],
    ["State", "badge", ({ state }) => badge(state)],
  ]);
}
