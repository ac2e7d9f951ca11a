// The contents of the cards on a rule's page.

import { daemonStart } from "../api.js";
import { sparkline } from "../chart.js";
import {
  badge,
  definitionList,
  empty,
  figure,
  hint,
  ruleText,
  table,
  timeText,
  untrustedReason,
  untrustedText,
} from "../components.js";
import { hasCounters } from "../counting.js";
import { h } from "../dom.js";
import { count, duration, rate, secondsUntil, withSiPrefix } from "../format.js";
import { reasonText } from "../page-parts.js";

/** The daemon reads the counters this often. */
const POINT_SECONDS = 2;

/**
 * @param {Api.Rule} rule
 * @param {Api.Traffic | null} traffic
 */
export function counterFigures(rule, traffic) {
  if (traffic && !hasCounters(traffic)) return empty("This daemon filters no interface, and counts nothing.");
  if (rule.state !== "active" && rule.state !== "observed")
    return empty("The rule is not in the filter, so its packets are not counted.");
  const now = traffic?.rules[0];
  // A rule that is not listed is idle, unless the daemon has yet to read its counter twice.
  const idle = traffic && traffic.now - Date.parse(daemonStart()) / 1000 > 2 * POINT_SECONDS ? 0 : undefined;
  return [
    h(
      "div",
      { class: "figures" },
      figure("Now", rate(now?.packet_rate ?? idle, "packets"), rate(now?.bit_rate ?? idle, "bits")),
      figure("Packets in all", count(rule.packets), withSiPrefix(rule.bytes, "B")),
    ),
    now &&
      h(
        "div",
        { class: "trend" },
        sparkline(now.recent),
        hint(`The last ${duration(now.recent.length * POINT_SECONDS)}`),
      ),
    h(
      "div",
      { class: "trend" },
      hint("Counters were reset when the daemon started, at ", timeText(daemonStart()), "."),
    ),
  ];
}

/** @param {Api.RuleDetail} rule */
export function detailList(rule) {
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
export function pathFacts(path, index) {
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
    ["Reason", index > 0 && untrustedReason(path.reason)],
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

/**
 * Lists every neighbour with whether it has the rule, and why not. Those that lack it come first.
 * @param {Api.RuleDetail} rule
 */
export function deliveryTable({ delivery }) {
  if (delivery.length === 0) return empty("No neighbour is configured.");
  const link = (/** @type {string} */ address, /** @type {number} */ index) => [
    index > 0 && ", ",
    h("a", { class: "code", href: `#/neighbors/${address}` }, address),
  ];
  const order = ["withheld", "not-sent", "queued", "sent"];
  return table(
    delivery.toSorted((one, other) => order.indexOf(one.state) - order.indexOf(other.state)),
    [
      [
        "Neighbour",
        "main",
        ({ neighbors, reason }) => [neighbors.map(link), reason && hint(reasonText(reason))],
      ],
      ["State", "badge", ({ state }) => badge(state.replace("-", " "))],
    ],
  );
}
