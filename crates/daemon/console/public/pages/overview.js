import { connection, daemonStart, daemonTime, get, withQuery } from "../api.js";
import { sparkline, TrafficChart } from "../chart.js";
import {
  badge,
  card,
  empty,
  heading,
  hint,
  ruleLink,
  sessionBadge,
  table,
  untrustedText,
} from "../components.js";
import { hasCounters } from "../counting.js";
import { h, update } from "../dom.js";
import { count, countOf, duration } from "../format.js";
import { rateCell } from "../page-parts.js";
import { poll } from "../poll.js";
import { attacksNow } from "./attacks-now.js";
import { attentionCard } from "./attention.js";
import { latestEntries } from "./log.js";
import { sessionsDownLine } from "./session.js";

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function overviewPage(context) {
  const { identity, signal } = context;
  const [summary, busiest, neighbors] = [h("span", { class: "hint" }), h("div"), h("div")];
  const attention = attentionCard(context);
  const [trafficError, statusError, sessions] = [h("div"), h("div"), h("div")];
  const chart = new TrafficChart(signal);
  const busiestCard = card("Busiest rules", busiest);

  connection.addEventListener("restarted", () => chart.clear(), { signal });
  poll(signal, 2000, trafficError, async (signal) => {
    /** @type {Api.Traffic} */
    const traffic = await get(withQuery("traffic", { since: chart.since?.toString(), limit: "8" }), signal);
    chart.extend(traffic);
    busiestCard.hidden = !hasCounters(traffic);
    update(busiest, busiestTable(traffic.rules));
  });
  poll(signal, 3000, statusError, async (signal) => {
    /** @type {[Api.Status, Api.Neighbor[]]} */
    const [status, peers] = await Promise.all([
      get("status", signal),
      identity.prefixes ? [] : get("neighbors", signal),
    ]);
    const router = status.router_id && `${status.router_id} in AS ${status.asn} · `;
    update(
      summary,
      router,
      h("a", { href: "#/rules?state=active" }, countOf(status.rules.active, "active rule")),
    );
    // Attacks push the list of what needs attention off the screen.
    update(sessions, Boolean(status.attacks) && sessionsDownLine(peers));
    update(neighbors, neighborTable(peers));
    await attention.show(status, peers, signal);
  });

  const content = [
    heading("Overview", summary),
    statusError,
    trafficError,
    sessions,
    attacksNow(context),
    h(
      "div",
      { class: "overview" },
      h("div", { class: "stack" }, chart.element, busiestCard, latestEntries(null, signal)),
      h("div", { class: "stack" }, attention.element, !identity.prefixes && card("Neighbours", neighbors)),
    ),
  ];
  return { title: "Overview", content };
}

/** @param {Api.BusyRule[]} rules */
function busiestTable(rules) {
  const isNew = daemonTime() - Date.parse(daemonStart()) < 300_000;
  const period = isNew ? "since the daemon started" : "in the last five minutes";
  if (rules.length === 0) return empty(`No rule has matched a packet ${period}.`);
  const remarks = (/** @type {Api.BusyRule} */ { state, comment }) =>
    (state !== "active" || comment) &&
    hint(state !== "active" && [badge(state), " "], untrustedText(comment));
  return table(rules, [
    ["Rule", "main", (rule) => [ruleLink(rule), remarks(rule)]],
    [isNew ? "Since start" : "Last 5 min", "figure", (rule) => sparkline(rule.recent)],
    ["Now", "number", (rule) => rateCell({ packets: rule.packet_rate, bits: rule.bit_rate })],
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
      hint(
        `AS ${asn}`,
        uptime !== null && ` · up ${duration(uptime)} · ${count(rules)} received · ${count(sent)} sent`,
      ),
    );
  return h("ul", { class: "neighbors" }, neighbors.map(row));
}
