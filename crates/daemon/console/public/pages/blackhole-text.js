// Words for a blackhole's holders and routes, which its list and its dialogs share.

import { badge, hint } from "../components.js";
import { h } from "../dom.js";
import { someOf } from "../format.js";
import { groupsBySize } from "../groups.js";
import { placeLine } from "../page-parts.js";

/**
 * @param {Api.Blackhole} blackhole
 * @returns {Api.BlackholeHolder[]}
 */
export const holdersOf = (blackhole) => [blackhole, ...blackhole.other_holders];

/** Whether a hold is a neighbour's route, which only that neighbour can withdraw. */
export const isRoute = (/** @type {Api.BlackholeHolder} */ { from, owner }) => from !== "other" && !owner;

/** @param {Api.BlackholeHolder} holder */
export function holderName(holder) {
  const { held_by: party = "", from } = holder;
  if (from === "other") return "someone else";
  const name = party === "operator" || party === "detector" ? `the ${party}` : party;
  if (isRoute(holder)) return `${name} (a route from ${from})`;
  return from === "local" || from === "detector" ? name : `${name} (by ${from})`;
}

/**
 * Says which neighbours have a blackhole's route, and why the others do not.
 * @param {Api.Blackhole} blackhole
 * @param {string} sentLabel
 */
export function routeLines({ state, neighbors }, sentLabel) {
  if (state === "refused") return null;
  if (neighbors.length === 0) return hint("No neighbour takes blackholes.");
  const groups = groupsBySize(neighbors, ({ sent, reason }) =>
    sent ? "" : (reason ?? "no reason is given"),
  );
  const lines = groups.map(([reason, routes]) => {
    const addresses = routes.map(({ neighbor }) => neighbor);
    const who = h("span", { class: "code", title: addresses.join(", ") }, someOf(addresses, 8));
    return placeLine(reason ? badge("not sent", "warn") : badge(sentLabel, "good"), who, reason);
  });
  return h("div", { class: "places routes" }, lines);
}
