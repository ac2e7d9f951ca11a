// Says when and why a neighbour's session went down, for the overview and the neighbour's page.

import { timeText, untrustedText } from "../components.js";
import { h } from "../dom.js";
import { count, duration, secondsSince, sentence } from "../format.js";

/** @param {string} time */
export const timeAndAge = (time) => [timeText(time), ` (${duration(secondsSince(time))} ago)`];

/** @param {Child[]} children */
const line = (...children) => h("div", {}, children);

const MAX_LINKS = 3;

/**
 * Returns one line on the sessions that are down, with when and why for the latest.
 * @param {Api.Neighbor[]} neighbors
 */
export function sessionsDownLine(neighbors) {
  const down = neighbors
    .filter(({ state, disabled }) => state !== "established" && !disabled)
    .sort((one, other) => Date.parse(other.down_since ?? "") - Date.parse(one.down_since ?? ""));
  const [latest] = down;
  if (!latest) return null;
  const links = down
    .slice(0, MAX_LINKS)
    .map(({ address }, at) => [at > 0 && ", ", h("a", { href: `#/neighbors/${address}` }, address)]);
  return h(
    "div",
    { class: "note bad sessions-down" },
    h("b", {}, down.length > 1 ? `${count(down.length)} BGP sessions are down: ` : "A BGP session is down: "),
    links,
    down.length > MAX_LINKS && ` and ${count(down.length - MAX_LINKS)} more under Needs attention`,
    down.length > 1 ? `. The latest is ${latest.address}. ` : ". ",
    whyDown(latest),
  );
}

/**
 * Describes a neighbour that has no session.
 * @param {Api.Neighbor} neighbor
 */
export function whyDown({ disabled, down_since: since, last_down: end, last_error: error }) {
  if (disabled) {
    const { since, actor, message } = disabled;
    return line(
      "Disabled at ",
      timeAndAge(since),
      " by ",
      untrustedText(actor),
      message && ": ",
      untrustedText(message),
    );
  }
  return [
    end && line("Down since ", timeAndAge(end.time), ". ", untrustedText(sentence(end.reason))),
    // The daemon does not remember sessions across a restart, so the outage may be older.
    !end &&
      since &&
      line(
        "It has had no session since the daemon started or the neighbour was added, at ",
        timeAndAge(since),
        ".",
      ),
    error && error !== end?.reason && line("Last error: ", untrustedText(error)),
  ];
}
