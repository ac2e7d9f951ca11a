// Compares addresses and prefixes, as the daemon prints them.

import { fixedBits } from "../addresses.js";

/**
 * @param {string} outer
 * @param {string} inner
 */
export function contains(outer, inner) {
  const outerBits = fixedBits(outer);
  return outerBits !== null && Boolean(fixedBits(inner)?.startsWith(outerBits));
}

/**
 * @param {string} one
 * @param {string} other
 */
export const overlaps = (one, other) => contains(one, other) || contains(other, one);

/**
 * Returns a rule's `dst`, unless it has none or one with an offset.
 * @param {string} rule
 */
export const destinationOf = (rule) => rule.match(/^dst ([\da-f.:]+(?:\/\d+)?) (?!offset)/)?.[1];
