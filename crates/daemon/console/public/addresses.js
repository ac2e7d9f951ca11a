// Compares addresses and prefixes, so that a search for an address finds the prefix that covers it.

/**
 * Returns the fixed bits of an address or prefix, after its IP version, or null for other text.
 * @param {string} text
 */
export function fixedBits(text) {
  const [address = "", length] = text.split("/");
  const binary = (/** @type {number[]} */ parts, /** @type {number} */ width) =>
    parts
      .map((part) => part.toString(2).padStart(width, "0"))
      .join("")
      .slice(0, length ? Number(length) : undefined);
  if (/^\d{1,3}(\.\d{1,3}){3}$/.test(address)) return `v4 ${binary(address.split(".").map(Number), 8)}`;
  if (!address.includes(":") || !URL.canParse(`http://[${address}]`)) return null;
  // The URL parser rewrites a dotted end, as in `::ffff:192.0.2.1`, in hexadecimal.
  const inHex = new URL(`http://[${address}]`).hostname.slice(1, -1);
  const [head = [], tail = []] = inHex.split("::").map((half) => half.split(":").filter(Boolean));
  const groups = [...head, ...Array(8 - head.length - tail.length).fill("0"), ...tail];
  return `v6 ${binary(
    groups.map((group) => Number.parseInt(group, 16)),
    16,
  )}`;
}

/**
 * Returns a test of whether a prefix overlaps `text`, or null if that is no address or prefix.
 * @param {string} text
 */
export function overlapTest(text) {
  const wanted = fixedBits(text);
  if (wanted === null) return null;
  return (/** @type {string} */ prefix) => {
    const bits = fixedBits(prefix);
    return bits !== null && (bits.startsWith(wanted) || wanted.startsWith(bits));
  };
}
