import { get, withQuery } from "../api.js";
import { card, definitionList, heading, sessionBadge, untrustedText } from "../components.js";
import { h, update } from "../dom.js";
import { count, duration, sentence } from "../format.js";
import { closedPage } from "../page-parts.js";
import { poll } from "../poll.js";
import { latestEntries, SESSION_EVENTS } from "./log.js";
import { timeAndAge, whyDown } from "./session.js";
import { withheldCards } from "./withheld.js";

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function neighborPage({ identity, pathParam, signal }) {
  const title = `Neighbour ${pathParam}`;
  if (identity.prefixes) return closedPage(title, "neighbours");
  const [outage, facts, errorBox] = [h("div", { role: "status" }), h("div", { class: "columns" }), h("div")];
  const withheld = withheldCards(pathParam, signal);
  poll(signal, 3000, errorBox, async (signal) => {
    // The list costs the daemon little. The neighbour's own route knows other spellings of its address.
    /** @type {Api.Neighbor[]} */
    const all = await get("neighbors", signal);
    /** @type {Api.Neighbor} */
    const neighbor =
      all.find(({ address }) => address === pathParam) ??
      (await get(`neighbors/${pathParam}?limit=0`, signal));
    const isUp = neighbor.state === "established";
    const earlier = !isUp && !neighbor.last_down && (await lastLoggedSession(neighbor.address, signal));
    update(outage, !isUp && outageNote(neighbor, earlier));
    update(facts, card("Session", session(neighbor)), card("Rules and routes", routeCounts(neighbor)));
    withheld.follow(neighbor);
  });
  const cards = [
    facts,
    withheld.cards,
    latestEntries({ address: pathParam, event: SESSION_EVENTS }, signal, "Its sessions"),
    latestEntries({ actor: pathParam }, signal),
  ];
  return {
    title: pathParam,
    content: [heading(title), errorBox, outage, h("div", { class: "stack" }, cards)],
  };
}

/**
 * Returns the log's last entry on a session, which may be from before the daemon started.
 * @param {string} actor
 * @param {AbortSignal} signal
 */
async function lastLoggedSession(actor, signal) {
  /** @type {Api.LogEntry[]} */
  const [entry] = await get(
    withQuery("log", { actor, event: "session-up,session-down", limit: "1" }),
    signal,
  );
  return entry;
}

/**
 * @param {Api.Neighbor} neighbor
 * @param {Api.LogEntry | undefined | false} earlier
 */
function outageNote(neighbor, earlier) {
  const logged =
    earlier &&
    (earlier.event === "session-down"
      ? [
          "went down at ",
          timeAndAge(earlier.time),
          ". ",
          untrustedText(earlier.detail && sentence(earlier.detail)),
        ]
      : ["came up at ", timeAndAge(earlier.time), ". Its end is not recorded."]);
  return h(
    "div",
    { class: `note ${neighbor.disabled ? "info" : "bad"}` },
    h("b", {}, neighbor.disabled ? "The neighbour is disabled." : "The session is down."),
    whyDown(neighbor),
    logged && h("div", {}, "The last session in the log ", logged),
  );
}

/** @param {Api.Neighbor} neighbor */
const session = ({ description, state, uptime, asn, router_id, families, last_down: end }) =>
  definitionList([
    ["Description", untrustedText(description)],
    ["State", [sessionBadge(state), uptime === null ? ` BGP state ${state}` : ` for ${duration(uptime)}`]],
    ["Last down", uptime !== null && end && [timeAndAge(end.time), ": ", untrustedText(end.reason)]],
    ["AS", String(asn)],
    ["Router id", router_id],
    ["Families", families.join(", ")],
  ]);

/** @param {Api.Neighbor} neighbor */
const routeCounts = ({ address, rules, routes, sent, withheld, malformed }) =>
  definitionList([
    ["Rules received", h("a", { href: withQuery("#/rules", { from: address }) }, count(rules))],
    ["Rules sent", count(sent)],
    ["Rules withheld", count(withheld)],
    ["Malformed", count(malformed)],
    ["Routes received", count(routes)],
  ]);
