// Tells a report's reader that the victim is offline now, and until when. It names no address but the victim.

import { fullTime } from "../format.js";
import { holdersOf } from "../pages/blackhole-text.js";
import { contains } from "./prefix.js";
import { atVictim, blackholedPrefixes } from "./situation.js";

/**
 * Says when the last of some blackholes' holds ends.
 * @param {Api.Blackhole[]} blackholes None if only the attack's record tells of the detector's.
 */
function until(blackholes) {
  const holds = blackholes.flatMap(holdersOf).filter(({ refused }) => !refused);
  if (holds.some(({ from }) => from === "other")) return "This token is not told until when.";
  if (holds.some(({ expires, from }) => !expires && from !== "detector"))
    return "That has no expiry, and lasts until it is removed.";
  // The detector keeps renewing its expiry.
  const timed = holds.filter(({ from }) => from !== "detector");
  const last =
    timed.length > 0 && fullTime(Math.max(...timed.map(({ expires }) => Date.parse(expires ?? ""))));
  if (last && timed.length === holds.length) return `That lasts until ${last}, unless it is lifted sooner.`;
  return `That lasts until the detector lifts it${last ? `, and at least until ${last}` : ""}.`;
}

/**
 * @param {Api.AttackDetail} attack
 * @param {Api.Blackhole[]} all The blackholes in effect.
 * @param {import("./timeline.js").Step[]} steps
 */
export function stillBlackholed(attack, all, steps) {
  const blackholes = atVictim(all, attack);
  const prefixes = blackholedPrefixes({ attack, blackholes });
  if (prefixes.length === 0) return null;
  const covers = (/** @type {string} */ prefix) => contains(prefix, attack.victim);
  const isWhole = prefixes.some(covers);
  const total = (/** @type {string} */ wanted) =>
    steps.filter(({ kind }) => kind === wanted).flatMap(({ subjects }) => subjects).length;
  // A blackhole that none of the steps left standing may belong to another attack.
  const state = total("blackhole") > total("blackhole-lifted") ? "still blackholed" : "blackholed now";
  const who = isWhole ? attack.victim : `Part of ${attack.victim}`;
  const end = until(blackholes.filter(({ prefix }) => !isWhole || covers(prefix)));
  return `${who} is ${state}, which cuts off its good traffic too. ${end}`;
}
