import { connection, get, withQuery } from "../api.js";
import { sparkline, TrafficChart } from "../chart.js";
import { h, update } from "../dom.js";
import { count, counted, rate, span } from "../format.js";
import { live } from "../live.js";
import { aside, badge, card, empty, heading, quoted, ruleLink, sessionBadge, table } from "../parts.js";
import { attentionList, expiring } from "./attention.js";
import { latestEntries } from "./log.js";

/**
 * @param {Visit} visit
 * @returns {Page}
 */
export function overviewPage({ me, signal }) {
  const [summary, attention, busiest, neighbors] = [
    h("span", { class: "aside" }),
    h("div"),
    h("div"),
    h("div"),
  ];
  const [trafficFault, statusFault] = [h("div"), h("div")];
  const chart = new TrafficChart(signal);
  const busiestCard = card("Busiest rules", busiest);

  connection.addEventListener("lost", () => chart.forget(), { signal });
  live(signal, 2000, trafficFault, async (signal) => {
    /** @type {Api.Traffic} */
    const traffic = await get(withQuery("traffic", { since: chart.since?.toString(), limit: "8" }), signal);
    chart.extend(traffic);
    busiestCard.hidden = !traffic.passed && !traffic.matched;
    update(busiest, busiestTable(traffic.rules));
  });
  live(signal, 3000, statusFault, async (signal) => {
    /** @type {[Api.Status, Api.Neighbor[], Awaited<ReturnType<typeof expiring>>]} */
    const [status, peers, soon] = await Promise.all([
      get("status", signal),
      me.prefixes ? [] : get("neighbors", signal),
      expiring(signal),
    ]);
    const router = status.router_id && `${status.router_id} in AS ${status.asn} · `;
    update(
      summary,
      router,
      h("a", { href: "#/rules?state=active" }, counted(status.rules.active, "active rule")),
    );
    update(attention, attentionList(status, peers, soon));
    update(neighbors, neighborTable(peers));
  });

  const content = [
    heading("Overview", summary),
    statusFault,
    trafficFault,
    h(
      "div",
      { class: "overview" },
      h("div", { class: "stack" }, chart.element, busiestCard, latestEntries(null, signal)),
      h(
        "div",
        { class: "stack" },
        card("Needs attention", attention),
        !me.prefixes && card("Neighbours", neighbors),
      ),
    ),
  ];
  return { title: "Overview", content };
}

/** @param {Api.BusyRule[]} rules */
function busiestTable(rules) {
  if (rules.length === 0) return empty("No rule has matched a packet in the last five minutes.");
  const remarks = (/** @type {Api.BusyRule} */ { state, comment }) =>
    (state !== "active" || comment) && aside(state !== "active" && [badge(state), " "], quoted(comment));
  return table(rules, [
    ["Rule", "main", (rule) => [ruleLink(rule), remarks(rule)]],
    ["Last 5 min", "figure", (rule) => sparkline(rule.recent)],
    ["Now", "number", (rule) => [rate(rule.packet_rate, "packets"), aside(rate(rule.bit_rate, "bits"))]],
  ]);
}

/** @param {Api.Neighbor[]} neighbors */
function neighborTable(neighbors) {
  if (neighbors.length === 0) return empty("None is configured.");
  const row = (/** @type {Api.Neighbor} */ { address, asn, state, uptime, rules, sent }) =>
    h(
      "li",
      {},
      h("a", { class: "code", href: `#/neighbors/${address}` }, address),
      sessionBadge(state),
      aside(
        `AS ${asn}`,
        uptime !== null && ` · up ${span(uptime)} · ${count(rules)} received · ${count(sent)} sent`,
      ),
    );
  return h("ul", { class: "neighbors" }, neighbors.map(row));
}
