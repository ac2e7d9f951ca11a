// The fields of a rule, and the templates that fill them.

import { codeInput, field, hint, select } from "./components.js";
import { h } from "./dom.js";
import { extractValues, joinValues, splitRule } from "./rule-text.js";

/**
 * A component, its label, an example, and whether its field starts collapsed, in the order of rule text.
 * @type {[string, string, string, boolean?][]}
 */
const COMPONENTS = [
  ["dst", "Destination", "address or prefix"],
  ["src", "Source", "any"],
  ["proto", "Protocol", "any"],
  ["port", "Either port", "any", true],
  ["sport", "Source port", "any"],
  ["dport", "Destination port", "any"],
  ["icmp-type", "ICMP type", "any", true],
  ["icmp-code", "ICMP code", "any", true],
  ["tcp-flags", "TCP flags", "any"],
  ["length", "Length", "any"],
  ["dscp", "DSCP", "any", true],
  ["fragment", "Fragment", "any packet"],
];

/** @type {[string, (isIpv6: boolean) => string][]} */
const TEMPLATES = [
  ["NTP", () => "proto udp sport 123 length >=200 then drop"],
  ["DNS", () => "proto udp sport 53 length >=512 then limit 10Mbit/s"],
  ["Memcached", () => "proto udp sport 11211 then drop"],
  ["SSDP", () => "proto udp sport 1900 then drop"],
  ["CLDAP", () => "proto udp sport 389 then drop"],
  ["Fragments", () => "proto udp fragment any then drop"],
  ["SYN flood", () => "proto tcp tcp-flags syn&!ack then limit 10kpps"],
  ["Ping flood", (isIpv6) => `proto ${isIpv6 ? "icmpv6" : "icmp"} icmp-type echo-request then limit 1kpps`],
  ["All UDP", () => "proto udp then limit 100Mbit/s"],
];

export class RuleForm {
  #inputs = new Map(COMPONENTS.map(([name, , placeholder]) => [name, codeInput({ name, placeholder })]));
  #otherComponents = codeInput({ name: "other-components", placeholder: "none" });
  #action = select("action", [
    ["drop", "Drop"],
    ["limit", "Limit"],
    ["accept", "Accept"],
    ["", "Only those below"],
  ]);
  // A rule may limit both packets and bits.
  #rate = codeInput({ name: "limit", placeholder: "10kpps or 5Mbit/s" });
  #secondRate = codeInput({ name: "second-limit", placeholder: "none, or in the other unit" });
  #rateFields = h(
    "div",
    { class: "fields rates" },
    field("Rate", this.#rate),
    field("Second rate", this.#secondRate),
  );
  #otherActions = codeInput({ name: "other-actions", placeholder: "none" });
  #more = h(
    "details",
    {},
    h("summary", {}, "More components and actions"),
    h(
      "div",
      { class: "fields" },
      this.#fields(true),
      field("Other components", this.#otherComponents),
      field("Other actions", this.#otherActions),
    ),
  );

  /** A template without a destination would filter the traffic of every host. */
  isFromTemplate = false;

  /**
   * @param {boolean} hasTemplates
   * @param {(text: string) => void} onChange Is given the rule's text after each edit.
   */
  constructor(hasTemplates, onChange) {
    const edited = () => {
      this.#rateFields.hidden = this.#action.value !== "limit";
      onChange(this.text);
    };
    const template = (/** @type {(typeof TEMPLATES)[number]} */ [label, text]) => {
      const click = () => {
        const victim = this.#inputs.get("dst");
        const address = victim?.value.trim() ?? "";
        this.text = joinValues([["dst", address]], text(address.includes(":")));
        this.isFromTemplate = true;
        if (!address) victim?.focus();
        edited();
      };
      return h("button", { type: "button", click }, label);
    };
    this.#rateFields.hidden = true;
    this.#action.addEventListener("change", edited);
    this.#inputs.get("dst")?.setAttribute("autofocus", "");
    this.element = h(
      "fieldset",
      { input: edited },
      hasTemplates &&
        h(
          "div",
          { class: "templates", role: "group", "aria-label": "Templates" },
          hint("Start from a common flood"),
          TEMPLATES.map(template),
        ),
      h("div", { class: "fields" }, this.#fields(false), field("Action", this.#action), this.#rateFields),
      this.#more,
    );
  }

  /** @param {boolean} collapsed */
  #fields(collapsed) {
    const wanted = COMPONENTS.filter(([, , , isCollapsed = false]) => isCollapsed === collapsed);
    return wanted.map(([name, label]) => field(label, this.#inputs.get(name) ?? h("input")));
  }

  get lacksVictim() {
    return this.isFromTemplate && !this.#inputs.get("dst")?.value.trim() && this.text !== "";
  }

  get text() {
    const values = [...this.#inputs].map(
      ([name, input]) => /** @type {[string, string]} */ ([name, input.value]),
    );
    const match = joinValues(values, this.#otherComponents.value);
    const action = this.#action.value;
    const rates = [this.#rate, this.#secondRate].map(({ value }) =>
      value.trim().replace(/(\d)\s+(?=\D)/, "$1"),
    );
    const limits = action === "limit" && rates.filter(Boolean).join(" limit ");
    const actions = [action, limits, this.#otherActions.value];
    return match && `${match} then ${actions.filter(Boolean).join(" ")}`;
  }

  set text(text) {
    const [match, actions] = splitRule(text);
    const { values, rest } = extractValues(match, [...this.#inputs.keys()]);
    for (const [name, input] of this.#inputs) input.value = values.get(name) ?? "";
    this.#otherComponents.value = rest;

    const first = extractValues(actions, ["limit"]);
    const second = extractValues(first.rest, ["limit"]);
    const others = second.rest.split(" ");
    const verdict = others.find((word) => word === "drop" || word === "accept") ?? (actions ? "" : "drop");
    const isLimit = first.values.has("limit");
    this.#action.value = isLimit ? "limit" : verdict;
    this.#rate.value = first.values.get("limit") ?? "";
    this.#secondRate.value = second.values.get("limit") ?? "";
    this.#rateFields.hidden = !isLimit;
    this.#otherActions.value = others.filter((word) => isLimit || word !== verdict).join(" ");
    // The collapsed fields open if any has a value, so that no part of the rule is hidden.
    this.#more.open ||= [...this.#more.querySelectorAll("input")].some((input) => input.value);
  }

  /**
   * Marks the field that holds an error, and clears the mark from the others.
   * @param {string} [before] The text up to the error's end.
   */
  markError(before = "") {
    const words = before.split(/\s+/);
    const isSecondRate =
      words.indexOf("limit") !== words.lastIndexOf("limit") ||
      (!this.#rate.value.trim() && this.#secondRate.value);
    const rate = isSecondRate ? this.#secondRate : this.#rate;
    const inputs = new Map([...this.#inputs, ["limit", rate], ["then", this.#otherActions]]);
    const wrong = inputs.get(words.findLast((word) => inputs.has(word)) ?? "");
    for (const input of this.element.querySelectorAll("input")) input.ariaInvalid = String(input === wrong);
  }
}
