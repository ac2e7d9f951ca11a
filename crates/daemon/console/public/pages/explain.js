// The page that asks the daemon what the rules do with one packet.

import { request, withQuery } from "../api.js";
import { codeInput, empty, field, heading, hint, note } from "../components.js";
import { h, onSubmit, update } from "../dom.js";
import { poll } from "../poll.js";
import { extractValues, joinValues } from "../rule-text.js";
import { readTcpFlags } from "../tcp-flags.js";
import { renderExplanation } from "./explanation.js";

/**
 * Each field's word in rule text, its label and its placeholder.
 * @type {[string, string, string][]}
 */
const FIELDS = [
  ["src", "Source", "address"],
  ["dst", "Destination", "address"],
  ["proto", "Protocol", "udp, tcp, …"],
  ["sport", "Source port", ""],
  ["dport", "Destination port", ""],
  ["length", "Length", "with IP header"],
  ["tcp-flags", "TCP flags", "syn+ack or SYN,ACK"],
  ["fragment", "Fragment", "0, dont, first, later"],
  ["icmp-type", "ICMP type", ""],
  ["icmp-code", "ICMP code", ""],
  ["dscp", "DSCP", ""],
  ["flow-label", "Flow label", "IPv6 only"],
];
const FLAG_FORMS = "write TCP flags as `syn+ack`, `SYN,ACK`, `SA`, `[S.]` or `0x12`";
const NAMES = FIELDS.map(([name]) => name);

/**
 * Returns a field's label as it is written within a sentence. A declared component has only its name.
 * @param {string} name
 */
const wordsFor = (name) =>
  FIELDS.find(([known]) => known === name)?.[1].replace(/^.[a-z]/, (start) => start.toLowerCase()) ?? name;

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function explainPage({ query, signal, identity }) {
  const inputs = FIELDS.map(([name, , placeholder]) =>
    codeInput({ name, placeholder, autofocus: name === "src" }),
  );
  const text = codeInput({
    name: "packet",
    required: true,
    placeholder: "or paste a sample's header",
    value: query.get("packet"),
  });
  const device = codeInput({ name: "interface", placeholder: "optional", value: query.get("interface") });
  const vrf = codeInput({ name: "vrf", placeholder: "none", value: query.get("vrf") });
  // A token with prefixes may name neither an interface nor a VRF.
  const place = (/** @type {HTMLInputElement} */ { value }) =>
    identity.prefixes ? undefined : value.trim() || undefined;
  const fillFields = () => {
    const { values } = extractValues(text.value, NAMES);
    for (const input of inputs) input.value = values.get(input.name) ?? "";
  };
  const fillText = () => {
    text.value = joinValues(
      inputs.map(({ name, value }) => [name, (name === "tcp-flags" && readTcpFlags(value)) || value]),
      extractValues(text.value, NAMES).rest,
    );
  };
  const [answer, errorBox] = [h("div", { class: "stack" }), h("div")];
  const show = (/** @type {Child} */ content, /** @type {string[]} */ needed = []) => {
    update(answer, content);
    for (const input of inputs)
      input.parentElement?.classList.toggle("is-needed", needed.includes(input.name));
  };

  let question = new AbortController();
  const dropQuestion = (/** @type {Child} */ placeholder) => {
    question.abort();
    question = new AbortController();
    update(errorBox);
    show(placeholder);
  };
  const prompt = () =>
    dropQuestion(empty("Describe a packet and press Explain, to see what the rules do with it."));
  const explain = () => {
    text.value = text.value.replace(/(?<=\btcp-flags\s+)\S+/, (flags) => readTcpFlags(flags) ?? flags);
    const flags = extractValues(text.value, NAMES).values.get("tcp-flags");
    const advice = flags && !readTcpFlags(flags) && note("info", FLAG_FORMS);
    const asked = { packet: text.value, interface: place(device), vrf: place(vrf) };
    history.replaceState(null, "", withQuery("#/explain", asked));
    dropQuestion(hint("Asking…"));
    // The question is repeated, as the rules may change while the answer is on the screen.
    poll(AbortSignal.any([signal, question.signal]), 3000, errorBox, async (signal) => {
      /** @type {Api.Explanation} */
      const result = await request("POST", "explain", asked).catch((error) => {
        if (!signal.aborted) show(advice);
        throw error;
      });
      if (signal.aborted) return;
      const open = result.depends_on.map(wordsFor);
      show(renderExplanation(result, asked.packet, open, Boolean(identity.prefixes)), result.depends_on);
    });
  };

  const form = h(
    "form",
    { class: "card body", submit: onSubmit(explain), input: prompt },
    h(
      "div",
      { class: "fields packet", input: fillText },
      FIELDS.map(([, label], index) => field(label, inputs[index] ?? text)),
    ),
    h(
      "div",
      { class: "filters" },
      field("As text", text),
      !identity.prefixes && [field("Interface", device), field("VRF", vrf)],
      h("button", { type: "submit", class: "primary" }, "Explain"),
    ),
  );
  text.addEventListener("input", fillFields);
  fillFields();
  if (text.value) explain();
  else prompt();
  const result = h("div", { "aria-live": "polite" }, errorBox, answer);
  return {
    title: "Explain a packet",
    content: [heading("Explain a packet"), h("div", { class: "stack" }, form, result)],
  };
}
