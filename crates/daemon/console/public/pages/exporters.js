import { get } from "../api.js";
import { badge, card, definitionList, heading, hint, note, table, untrustedText } from "../components.js";
import { h, update } from "../dom.js";
import { count, countOf, duration } from "../format.js";
import { LongList } from "../long-list.js";
import { closedPage, howToConfigure, rateCell, reasonText, unknown, unknownBadge } from "../page-parts.js";
import { poll } from "../poll.js";

/** The daemon's rates cover this many seconds, so they say nothing of an exporter that has paused for longer. */
const RATE_SECONDS = 5;

/** @type {Record<string, string>} */
const RATE_SOURCES = {
  exporter: "as it reports",
  default: "by default",
  override: "overridden",
  assumed: "assumed",
};

/**
 * What each cause means, for the data that is unreadable or not counted.
 * @type {Record<string, string>}
 */
const CAUSES = {
  unknown_format: "in no known format",
  malformed: "malformed",
  no_template: "sent before their template",
  bad_template: "with an invalid template",
  over_limit: "over the limit on templates and sampling rates",
  unusable: "with no whole IP header",
  other_interface: "from interfaces that are not listed",
  both_directions: "already counted in the other direction",
  other_exporter: "already counted at another exporter",
  incomplete: "with no protocol or ports",
  no_packets: "with no packets",
  implausible: "with impossible figures",
};

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function exportersPage({ identity, signal }) {
  if (identity.prefixes) return closedPage("Exporters", "exporters");
  const [errorBox, warnings, others] = [h("div"), h("div"), h("div", { class: "stack" })];
  /** @type {LongList<Api.FlowExporter>} */
  const list = new LongList({
    label: "Find an exporter",
    step: 50,
    searched: ({ name, address, formats }) => [name, address, ...formats],
    render: exporterTable,
  });
  poll(signal, 2000, errorBox, async (signal) => {
    /** @type {[Api.FlowStatus, Api.Status]} */
    const [flows, status] = await Promise.all([get("flows", signal), get("status", signal)]);
    const { exporters, listeners, unlisted } = flows;
    const urgency = (/** @type {Api.FlowExporter} */ it) => (it.problem ? 2 : Number(!it.last_heard));
    const sorted = exporters.toSorted((one, other) => urgency(other) - urgency(one));
    list.show(sorted, setupText(listeners.length > 0));
    update(
      warnings,
      // An exporter's own problem stands in its row.
      status.flows_problem && !exporters.some((it) => it.problem) && note("bad", status.flows_problem),
      exporters.length > 0 &&
        status.detect?.length === 0 &&
        note("info", "there is no `[[detect]]` group, so nothing looks for floods in these exports"),
    );
    update(
      others,
      unlisted.length > 0 && card("Senders that are not listed", unlistedTable(unlisted)),
      listeners.length > 0 && card("Ports", listenerTable(listeners)),
      status.sflow_export && card("This host's own export", ownExport(status.sflow_export)),
    );
  });
  const cards = [card("Exporters of flows", list.element, list.search), others];
  return {
    title: "Exporters",
    content: [heading("Exporters"), errorBox, warnings, h("div", { class: "stack labelled" }, cards)],
  };
}

/** @param {boolean} isListening */
function setupText(isListening) {
  const exporter = ["[[flows.exporter]]", 'address = "192.0.2.9"', 'name = "edge1"'];
  if (isListening) return howToConfigure("No exporter is listed, so no datagram is read.", exporter);
  return howToConfigure(
    "No flow exports are collected. Routers can send sFlow, NetFlow or IPFIX, in which the detector finds floods.",
    ["[flows]", 'listen = ["192.0.2.1:6343"]', "", ...exporter],
  );
}

/** Whether the daemon counts the exporter as silent, which it does after two minutes. */
export const isSilent = (/** @type {Api.FlowExporter} */ { problem, silent_for }) =>
  Boolean(problem) && (silent_for ?? Infinity) >= 120;

/** @param {Api.FlowExporter} exporter */
function stateBadge(exporter) {
  if (exporter.problem) return badge(isSilent(exporter) ? "silent" : "faulty", "bad");
  if (exporter.silent_for === null) return badge("never heard", "warn");
  if (exporter.records === 0) return badge("no records", "warn");
  return exporter.silent_for > RATE_SECONDS ? unknownBadge("quiet") : badge("sending", "good");
}

/** @param {Api.FlowExporter[]} exporters */
function exporterTable(exporters) {
  const sampling = (/** @type {Api.FlowExporter} */ { sample_rate, sample_rate_source }) =>
    sample_rate === null
      ? unknown()
      : [`1 in ${count(Math.round(sample_rate))}`, hint(RATE_SOURCES[sample_rate_source ?? ""])];
  const traffic = (/** @type {Api.FlowExporter} */ { records, rate, silent_for, records_per_second }) =>
    records > 0 && (rate.packets > 0 || (silent_for ?? Infinity) <= RATE_SECONDS)
      ? [rateCell(rate), hint(`${count(Math.round(records_per_second))} records/s`)]
      : unknown();
  return table(exporters, [
    ["State", "badge", stateBadge],
    ["Exporter", "main", description],
    ["Heard", "short", ({ silent_for }) => (silent_for === null ? "never" : `${duration(silent_for)} ago`)],
    ["Sampling", "short", sampling],
    ["Lag", "short", (it) => (it.records > it.unwatched ? `${it.lag.toFixed(1)} s` : unknown())],
    ["Lost", "short", loss],
    ["Traffic", "number", traffic],
  ]);
}

/** @param {Api.FlowExporter} exporter */
function loss({ datagrams, lost_datagrams: lost }) {
  if (datagrams === 0) return unknown();
  if (lost === 0) return "none";
  const percent = (100 * lost) / (datagrams + lost);
  return [percent < 0.1 ? "under 0.1%" : `${percent.toFixed(1)}%`, hint(countOf(lost, "datagram"))];
}

/** @param {Api.FlowExporter} exporter */
function description(exporter) {
  const { name, address, formats, problem, other_interfaces: others } = exporter;
  const byCause = (/** @type {string} */ lead, /** @type {Record<string, number>} */ counts) => {
    const causes = Object.entries(counts).filter(([, number]) => number > 0);
    const text = causes.map(([cause, number]) => `${count(number)} ${CAUSES[cause] ?? cause}`).join(", ");
    return text && `${lead}: ${text}`;
  };
  const total = (/** @type {string} */ lead, /** @type {number} */ number) =>
    number > 0 && `${lead}: ${count(number)}`;
  const remarks = [
    byCause("Could not be read", exporter.unreadable),
    exporter.last_unreadable && `The last of those: ${exporter.last_unreadable}`,
    byCause("Records not counted", exporter.not_counted),
    others.length > 0 && `The ifIndexes seen that are not in its \`interfaces\`: ${others.join(", ")}`,
    exporter.records === 0 && total("Records with no IP addresses", exporter.not_ip),
    total("Samples that it dropped", exporter.dropped_samples),
    total("Datagrams that came twice", exporter.repeated_datagrams),
    total("Flows too long to count whole", exporter.too_long),
  ];
  return [
    name && [h("b", {}, untrustedText(name)), " "],
    h("code", { class: "untrusted" }, address),
    h("span", { class: "hint" }, formats.length > 0 && ` · ${formats.join(", ")}`),
    problem && h("div", {}, reasonText(problem)),
    remarks.map((text) => text && hint(reasonText(text))),
  ];
}

/** @param {Api.FlowStatus["unlisted"]} sources */
function unlistedTable(sources) {
  const advice = () =>
    hint("Its datagrams are ignored. If it is your router, list this address as an exporter.");
  return table(sources, [
    ["Address", "main", ({ address }) => [h("code", { class: "untrusted" }, address), advice()]],
    ["Heard", "short", ({ silent_for }) => `${duration(silent_for)} ago`],
    ["Datagrams", "number", ({ datagrams }) => count(datagrams)],
  ]);
}

/** @param {Api.FlowStatus["listeners"]} listeners */
const listenerTable = (listeners) =>
  table(listeners, [
    ["Address", "main", ({ address }) => h("code", { class: "untrusted" }, address)],
    ["Receive buffer", "short", ({ receive_buffer }) => `${count(Math.round(receive_buffer / 1024))} KiB`],
    ["Dropped by the kernel", "number", ({ dropped_datagrams }) => countOf(dropped_datagrams, "datagram")],
  ]);

/** @param {Api.SflowExport} sflow */
function ownExport({ problem, sample_rate, samples, lost_samples, collectors }) {
  const collector = (/** @type {(typeof collectors)[0]} */ { address, datagrams, problem }) =>
    h(
      "div",
      {},
      h("code", {}, address),
      ` was sent ${countOf(datagrams, "datagram")}. `,
      problem && [badge("faulty", "bad"), " ", reasonText(problem)],
    );
  return definitionList([
    ["Problem", reasonText(problem)],
    ["Sampling", `1 in ${count(sample_rate)}`],
    ["Samples", `${count(samples)} exported, ${count(lost_samples)} lost`],
    ["Collectors", collectors.map(collector)],
  ]);
}
