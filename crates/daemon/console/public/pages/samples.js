// The live list of sampled packets that match one rule.

import { errorMessage, hasStatus, readStream } from "../api.js";
import { badge, empty, packetLink, table, timeText, untrustedText } from "../components.js";
import { h, update } from "../dom.js";
import { sentence } from "../format.js";
import { poll } from "../poll.js";

const MAX_SAMPLES = 8;

/**
 * Returns the list. The daemon samples the rule for as long as the page is visible.
 * @param {string} id
 * @param {AbortSignal} signal
 */
export function sampleList(id, signal) {
  const list = h("div", {}, empty("Waiting for a packet that matches."));
  /** @type {Api.Sample[]} */
  let samples = [];
  // The rows change once a second, and not under the pointer, so that they can be read and clicked.
  poll(signal, 1000, h("div"), async () => {
    if (samples.length > 0 && !list.matches(":hover, :focus-within")) update(list, sampleTable(samples));
  });
  poll(signal, 3000, h("div"), async (signal) => {
    try {
      await readStream(`rules/${id}/samples`, signal, (/** @type {Api.SampleLine} */ line) => {
        if ("header" in line) samples = [line, ...samples].slice(0, MAX_SAMPLES);
      });
    } catch (error) {
      if (!signal.aborted && !hasStatus(error, 0) && samples.length === 0)
        update(list, empty(sentence(errorMessage(error))));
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
    ["Interface", "short", (sample) => untrustedText(sample.interface)],
  ]);
}
