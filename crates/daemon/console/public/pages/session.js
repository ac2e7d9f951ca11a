// Says when and why a neighbour's session went down, for the overview and the neighbour's page.

import { timeText, untrustedText } from "../components.js";
import { h } from "../dom.js";
import { duration, secondsSince, sentence } from "../format.js";

/** @param {string} time */
export const timeAndAge = (time) => [timeText(time), ` (${duration(secondsSince(time))} ago)`];

/** @param {Child[]} children */
const line = (...children) => h("div", {}, children);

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
