// The packets that one rule matches, as they come.

import { causeOf, follow, hasStatus } from "../api.js";
import { h, update } from "../dom.js";
import { sentence } from "../format.js";
import { live } from "../live.js";
import { badge, empty, packetLink, quoted, table, timeText } from "../parts.js";

const KEPT = 8;

/**
 * The rule samples for as long as this is in view.
 * @param {string} id
 * @param {AbortSignal} signal
 */
export function sampleList(id, signal) {
  const list = h("div", {}, empty("Waiting for a packet that matches."));
  /** @type {Api.Sample[]} */
  let samples = [];
  // Rows that moved at every sample could be neither read nor clicked.
  live(signal, 1000, h("div"), async () => {
    if (samples.length > 0 && !list.matches(":hover, :focus-within")) update(list, sampleTable(samples));
  });
  live(signal, 3000, h("div"), async (signal) => {
    try {
      await follow(`rules/${id}/samples`, signal, (/** @type {Api.Sample | {missed: number}} */ line) => {
        if ("header" in line) samples = [line, ...samples].slice(0, KEPT);
      });
    } catch (error) {
      if (!signal.aborted && !hasStatus(error, 0) && samples.length === 0)
        update(list, empty(sentence(causeOf(error))));
    }
  });
  return list;
}

/** @param {Api.Sample[]} samples */
function sampleTable(samples) {
  return table(samples, [
    ["Time", "short", ({ time }) => timeText(time)],
    ["Fate", "badge", ({ fate, observed }) => (observed ? badge(`would be ${fate}`, "info") : badge(fate))],
    ["Packet", "main", ({ header }) => packetLink(header)],
    ["Interface", "short", (sample) => quoted(sample.interface)],
  ]);
}
