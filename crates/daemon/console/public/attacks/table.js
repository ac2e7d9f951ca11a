// The table of attacks, for the overview and the list.

import { hint, table, timeText } from "../components.js";
import { h } from "../dom.js";
import { rate } from "../format.js";
import { lasted } from "./figures.js";
import { contains } from "./prefix.js";
import { progressBadge } from "./rates.js";
import { standing } from "./situation.js";

/**
 * @param {Api.Attack[]} attacks
 * @param {Api.Blackhole[]} blackholes
 */
export function attackTable(attacks, blackholes) {
  const isBlackholed = (/** @type {Api.Attack} */ attack) =>
    !attack.end &&
    [
      ...blackholes.filter(({ state }) => state !== "refused"),
      ...standing(attack, attack.blackholes).filter(({ state }) => state === "enforced"),
    ].some(({ prefix }) => contains(prefix, attack.victim));
  const rates = (/** @type {Api.AttackRate} */ { packets, bits }, /** @type {string | null} */ end) =>
    packets ? [end && "peak ", rate(packets, "packets"), hint(rate(bits, "bits"))] : hint("none seen");
  const victim = (/** @type {Api.Attack} */ { id, victim, vectors }) => [
    h("a", { class: "code untrusted", href: `#/attacks/${id}` }, victim),
    hint(vectors.join(", ")),
  ];
  return h(
    "div",
    { class: "attack-table" },
    table(attacks, [
      ["State", "badge", (it) => progressBadge(it, isBlackholed(it))],
      ["Victim", "main", victim],
      ["Began", "short", (it) => [timeText(it.start), hint(`for ${lasted(it)}`)]],
      ["Arriving", "number", (it) => rates(it.end ? it.peak : it.arriving, it.end)],
      ["Dropped", "number", (it) => rates(it.end ? it.peak_dropped : it.dropped, it.end)],
    ]),
  );
}
