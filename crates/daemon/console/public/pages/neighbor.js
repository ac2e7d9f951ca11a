import { get, withQuery } from "../api.js";
import { h, update } from "../dom.js";
import { count, span } from "../format.js";
import { live } from "../live.js";
import {
  aside,
  card,
  empty,
  facts,
  findingList,
  heading,
  quoted,
  ruleLink,
  sessionBadge,
  table,
} from "../parts.js";
import { latestEntries } from "./log.js";

const WITHHELD_SHOWN = 50;

/**
 * @param {Visit} visit
 * @returns {Page}
 */
export function neighborPage({ me, subject, signal }) {
  const title = heading(`Neighbour ${subject}`);
  if (me.prefixes) return { title: subject, content: [title, empty("Your token sees no neighbours.")] };
  const [body, fault] = [h("div", { class: "stack" }), h("div")];
  // Each answer costs the daemon a check.
  live(signal, 10_000, fault, async (signal) => {
    /** @type {Api.NeighborDetail} */
    const neighbor = await get(`neighbors/${subject}?limit=${WITHHELD_SHOWN}`, signal);
    update(
      body,
      h(
        "div",
        { class: "columns" },
        card("Session", session(neighbor)),
        card("Rules and routes", amounts(neighbor)),
      ),
      neighbor.withheld > 0 && [
        card("Traffic that it treats differently", losses(neighbor)),
        card("Withheld from it", withheld(neighbor)),
      ],
    );
  });
  return {
    title: subject,
    content: [title, fault, h("div", { class: "stack" }, body, latestEntries(subject, signal))],
  };
}

/** @param {Api.NeighborDetail} neighbor */
const session = ({ state, uptime, asn, router_id, families, last_error }) =>
  facts([
    ["State", [sessionBadge(state), uptime === null ? ` BGP state ${state}` : ` for ${span(uptime)}`]],
    ["AS", String(asn)],
    ["Router id", router_id],
    ["Families", families.join(", ")],
    ["Last error", quoted(last_error)],
  ]);

/** @param {Api.NeighborDetail} neighbor */
const amounts = ({ address, rules, routes, sent, withheld, malformed }) =>
  facts([
    ["Rules received", h("a", { href: withQuery("#/rules", { from: address }) }, count(rules))],
    ["Rules sent", count(sent)],
    ["Rules withheld", count(withheld)],
    ["Malformed", count(malformed)],
    ["Routes received", count(routes)],
  ]);

/** @param {Api.NeighborDetail} neighbor */
function losses({ lost_intent: checked }) {
  const hasAny = checked && checked.findings.length + checked.unfinished.length > 0;
  return hasAny
    ? h("div", { class: "body" }, findingList(checked))
    : empty("None: its other rules do the same.");
}

/** @param {Api.NeighborDetail} neighbor */
function withheld({ withheld, withheld_rules: shown }) {
  return [
    table(shown, [["Rule", "main", (rule) => [ruleLink(rule), aside(quoted(rule.reason))]]]),
    withheld > shown.length && empty(`And ${count(withheld - shown.length)} more.`),
  ];
}
