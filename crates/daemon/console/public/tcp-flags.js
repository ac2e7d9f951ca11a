// Reads a packet's TCP flags as people and other programs write them.

/** In the order of their bits, from the lowest. */
const FLAGS = ["fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr", "ns"];
const NAME = new RegExp(FLAGS.join("|"), "g");
/** The letters of the first eight. tcpdump writes W for C. */
const LETTERS = "FSRPAUEC";

/**
 * Turns `SYN,ACK`, `syn-ack`, `SA`, tcpdump's `[S.]` or `0x12` into `syn+ack`.
 * @param {string} text
 * @returns {string | undefined} Nothing if it is none of these.
 */
export function readTcpFlags(text) {
  const bare = text.replace(/[\s[\]()]/g, "");
  const words = bare.toLowerCase().replace("push", "psh").replace("reset", "rst");
  let names = /** @type {string[]} */ ([]);
  if (/^(0x[\da-f]+|\d+)$/.test(text.trim().toLowerCase()) && Number(words) < 2 ** FLAGS.length)
    names = FLAGS.filter((_, bit) => Number(words) & (1 << bit));
  else if (/^[,+|&/_-]*$/.test(words.replace(NAME, ""))) names = words.match(NAME) ?? [];
  else if (/^[FSRPAUECW.]+$/.test(bare)) {
    // A dot is tcpdump's ACK, but nfdump fills six or eight columns with dots.
    const letters = bare.replace("W", "C").replaceAll(".", bare.length < 6 ? "A" : "");
    names = FLAGS.filter((_, bit) => letters.includes(LETTERS[bit] ?? "none"));
  }
  return FLAGS.filter((name) => names.includes(name)).join("+") || undefined;
}
