import { get, withQuery } from "../api.js";
import {
  card,
  definitionList,
  empty,
  findingList,
  heading,
  hint,
  ruleLink,
  sessionBadge,
  table,
  untrustedText,
} from "../components.js";
import { h, update } from "../dom.js";
import { count, duration } from "../format.js";
import { poll } from "../poll.js";
import { latestEntries } from "./log.js";

const WITHHELD_SHOWN = 50;

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function neighborPage({ identity, pathParam, signal }) {
  const title = heading(`Neighbour ${pathParam}`);
  if (identity.prefixes)
    return { title: pathParam, content: [title, empty("Your token sees no neighbours.")] };
  const [body, errorBox] = [h("div", { class: "stack" }), h("div")];
  // The interval is long, because each request makes the daemon check the neighbour's rules.
  poll(signal, 10_000, errorBox, async (signal) => {
    /** @type {Api.NeighborDetail} */
    const neighbor = await get(`neighbors/${pathParam}?limit=${WITHHELD_SHOWN}`, signal);
    update(
      body,
      h(
        "div",
        { class: "columns" },
        card("Session", session(neighbor)),
        card("Rules and routes", routeCounts(neighbor)),
      ),
      neighbor.withheld > 0 && [
        card("Traffic that it treats differently", lostIntent(neighbor)),
        card("Withheld from it", withheld(neighbor)),
      ],
    );
  });
  return {
    title: pathParam,
    content: [title, errorBox, h("div", { class: "stack" }, body, latestEntries(pathParam, signal))],
  };
}

/** @param {Api.NeighborDetail} neighbor */
const session = ({ description, state, disabled, uptime, asn, router_id, families, last_error }) =>
  definitionList([
    ["Description", untrustedText(description)],
    ["State", [sessionBadge(state), uptime === null ? ` BGP state ${state}` : ` for ${duration(uptime)}`]],
    ["Disabled by", untrustedText(disabled?.actor ?? null)],
    ["AS", String(asn)],
    ["Router id", router_id],
    ["Families", families.join(", ")],
    ["Last error", untrustedText(last_error)],
  ]);

/** @param {Api.NeighborDetail} neighbor */
const routeCounts = ({ address, rules, routes, sent, withheld, malformed }) =>
  definitionList([
    ["Rules received", h("a", { href: withQuery("#/rules", { from: address }) }, count(rules))],
    ["Rules sent", count(sent)],
    ["Rules withheld", count(withheld)],
    ["Malformed", count(malformed)],
    ["Routes received", count(routes)],
  ]);

/** @param {Api.NeighborDetail} neighbor */
function lostIntent({ lost_intent: checked }) {
  const hasAny = checked && checked.findings.length + checked.unfinished.length > 0;
  return hasAny
    ? h("div", { class: "body" }, findingList(checked))
    : empty("None: its other rules do the same.");
}

/** @param {Api.NeighborDetail} neighbor */
function withheld({ withheld, withheld_rules: shown }) {
  return [
    table(shown, [["Rule", "main", (rule) => [ruleLink(rule), hint(untrustedText(rule.reason))]]]),
    withheld > shown.length && empty(`And ${count(withheld - shown.length)} more.`),
  ];
}
