// What an attack's measured rates show, and how they are written. Rates come from samples, so they show
// neither what a neighbour has already dropped nor, with some exporters, what the router drops.

import { badge } from "../components.js";
import { rate } from "../format.js";

/** The share of its peak below which a flood counts as gone, as it does for the detector's rules. */
const FADED = 0.05;
/** The share of a flood that may get through while it counts as stopped. */
const LEAK = 0.1;

/** @param {Api.AttackRate} value */
export const bothRates = ({ packets, bits }) => `${rate(packets, "packets")} (${rate(bits, "bits")})`;

/**
 * @param {Api.AttackRate[]} rates
 * @returns {Api.AttackRate}
 */
export const sumOf = (rates) => ({
  packets: rates.reduce((sum, { packets }) => sum + packets, 0),
  bits: rates.reduce((sum, { bits }) => sum + bits, 0),
});

/**
 * Writes a share as a percentage, without rounding it to all or to nothing.
 * @param {number} share
 */
export function percent(share) {
  if (share > 0 && share < 0.01) return "under 1%";
  return `${share < 1 ? Math.min(99, Math.round(100 * share)) : 100}%`;
}

/**
 * The victim's usual traffic, or null if it had no baseline when the attack began.
 * @param {Api.Attack} attack
 */
export const knownUsual = ({ usual, rules }) => (rules[0]?.evidence.usual ? usual : null);

/**
 * Whether the samples show next to none of the flood now.
 * @param {Api.Attack} attack
 */
export const isUnseen = ({ arriving, peak, usual }) =>
  arriving.packets - usual.packets < FADED * (peak.packets - usual.packets) &&
  arriving.bits - usual.bits < FADED * (peak.bits - usual.bits);

/**
 * Judges an attack under way by its rates alone, since a list does not say where its rules are enforced.
 * @param {Api.Attack} attack
 * @returns {{tone: import("../components.js").Tone, label: string}}
 */
export function progress(attack) {
  const { arriving, dropped, usual } = attack;
  if (attack.probing) return { tone: "info", label: "probing" };
  if (isUnseen(attack)) return { tone: "info", label: "flood not seen now" };
  if (dropped.packets === 0) return { tone: "bad", label: "no drops seen" };
  const isStopped = dropped.packets >= (1 - LEAK) * (arriving.packets - usual.packets);
  return {
    tone: isStopped ? "good" : "warn",
    label: `${percent(dropped.packets / arriving.packets)} dropped`,
  };
}

/**
 * @param {Api.Attack} attack
 * @param {boolean} isBlackholed Whether good traffic is among what is dropped.
 */
export function progressBadge(attack, isBlackholed) {
  if (attack.end) return badge("ended");
  const { tone, label } = progress(attack);
  return isBlackholed ? badge("blackholed", "warn") : badge(label, tone);
}
