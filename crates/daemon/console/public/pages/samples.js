// The live list of sampled packets that match one rule.

import { connection, errorMessage, hasStatus, readStream } from "../api.js";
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
  const list = h("div");
  /** @type {Api.Sample[]} */
  let samples = [];
  const reset = (/** @type {string} */ reason) => {
    samples = [];
    update(list, empty(reason));
  };
  const onOpen = () => samples.length > 0 || reset("Waiting for a packet that matches.");
  const onLine = (/** @type {Api.SampleLine} */ line) => {
    if ("header" in line) samples = [line, ...samples].slice(0, MAX_SAMPLES);
  };
  const connect = () => reset("Asking for samples…");
  connect();
  connection.addEventListener("restarted", connect, { signal });
  // The rows change once a second, and not under the pointer, so that they can be read and clicked.
  poll(signal, 1000, h("div"), async () => {
    const isInUse = list.querySelector("table:hover, table:focus-within");
    if (samples.length > 0 && !isInUse) update(list, sampleTable(samples));
  });
  poll(signal, 3000, h("div"), async (signal) => {
    try {
      await readStream(`rules/${id}/samples`, signal, onLine, onOpen);
    } catch (error) {
      if (!signal.aborted && !hasStatus(error, 0)) reset(sentence(errorMessage(error)));
    }
  });
  return list;
}

/**
 * Returns a sample's header with the fields that it leaves out, as Explain would take those as unknown.
 * @param {Api.Sample} sample
 */
function wholePacket({ header, octets }) {
  if (!header.startsWith("src ")) return header;
  const isIpv6 = octets.startsWith("6");
  const hasDontFragment = !isIpv6 && (Number.parseInt(octets.slice(12, 14), 16) & 0x40) !== 0;
  const part = header.match(/ fragment (\S+)/)?.[1];
  const words = [
    header.replace(/ fragment \S+/, ""),
    header.includes(" proto tcp sport ") && !header.includes(" tcp-flags ") && "tcp-flags 0",
    !header.includes(" dscp ") && "dscp 0",
    `fragment ${[hasDontFragment && "dont", part].filter(Boolean).join("+") || "0"}`,
    isIpv6 && `flow-label ${Number.parseInt(octets.slice(3, 8), 16)}`,
  ];
  return words.filter(Boolean).join(" ");
}

/** @param {Api.Sample[]} samples */
function sampleTable(samples) {
  return table(samples, [
    ["Time", "short", ({ time }) => timeText(time)],
    ["Fate", "badge", ({ fate, observed }) => (observed ? badge(`would be ${fate}`, "info") : badge(fate))],
    ["Packet", "main", (sample) => packetLink(sample.header, wholePacket(sample))],
    ["Interface", "short", (sample) => untrustedText(sample.interface)],
  ]);
}
