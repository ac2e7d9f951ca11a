// Compares addresses and prefixes, as the daemon prints them.

/**
 * Returns the bits of a prefix, after a letter for its IP version.
 * @param {string} prefix
 */
function bitsOf(prefix) {
  const [address = "", length = "128"] = prefix.split("/");
  const binary = (/** @type {string[]} */ parts, /** @type {number} */ radix, /** @type {number} */ width) =>
    parts.map((part) => Number.parseInt(part, radix).toString(2).padStart(width, "0")).join("");
  if (!address.includes(":")) return `a${binary(address.split("."), 10, 8).slice(0, Number(length))}`;
  const [head = "", tail = ""] = address.split("::").map((half) => binary(half.match(/\w+/g) ?? [], 16, 16));
  return `b${(head.padEnd(128 - tail.length, "0") + tail).slice(0, Number(length))}`;
}

/**
 * @param {string} outer
 * @param {string} inner
 */
export const contains = (outer, inner) => bitsOf(inner).startsWith(bitsOf(outer));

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
