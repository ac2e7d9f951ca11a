import { errorMessage, request, withQuery } from "../api.js";
import {
  badge,
  card,
  codeInput,
  empty,
  field,
  heading,
  hint,
  note,
  ruleLink,
  ruleText,
  table,
  untrustedText,
} from "../components.js";
import { h, onSubmit, update } from "../dom.js";
import { count } from "../format.js";
import { extractValues, joinValues } from "../rule-text.js";

/** @type {[string, string, string][]} */
const FIELDS = [
  ["src", "Source", "address"],
  ["dst", "Destination", "address"],
  ["proto", "Protocol", "udp, tcp, …"],
  ["sport", "Source port", ""],
  ["dport", "Destination port", ""],
  ["length", "Length", "headers only"],
];

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function explainPage({ query, signal, identity }) {
  const names = FIELDS.map(([name]) => name);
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
  // A token with prefixes may not name an interface.
  const interfaceName = () => (identity.prefixes ? undefined : device.value.trim() || undefined);
  const fillFields = () => {
    const { values } = extractValues(text.value, names);
    for (const input of inputs) input.value = values.get(input.name) ?? "";
  };
  const fillText = () => {
    text.value = joinValues(
      inputs.map(({ name, value }) => [name, value]),
      extractValues(text.value, names).rest,
    );
  };
  const result = h("div", { class: "stack", "aria-live": "polite" });
  const explain = async () => {
    const asked = { packet: text.value, interface: interfaceName() };
    history.replaceState(null, "", withQuery("#/explain", asked));
    update(result, hint("Asking…"));
    const rendered = await request("POST", "explain", asked).then(renderExplanation, (error) =>
      note("bad", errorMessage(error)),
    );
    const isCurrent = asked.packet === text.value && asked.interface === interfaceName();
    if (!signal.aborted) update(result, isCurrent && rendered);
  };
  text.addEventListener("input", fillFields);
  fillFields();
  if (text.value) explain();
  else update(result, empty("Describe a packet, to see which rules it meets and what they do with it."));

  const form = h(
    "form",
    { class: "card body", submit: onSubmit(explain) },
    h(
      "div",
      { class: "fields packet", input: fillText },
      FIELDS.map(([, label], index) => field(label, inputs[index] ?? text)),
    ),
    h(
      "div",
      { class: "filters" },
      field("As text", text),
      !identity.prefixes && field("Interface", device),
      h("button", { type: "submit", class: "primary" }, "Explain"),
    ),
  );
  return {
    title: "Explain a packet",
    content: [heading("Explain a packet"), h("div", { class: "stack" }, form, result)],
  };
}

/** @param {Api.Explanation} result */
function verdictCause({ protected: guard, blackhole, rules, others, actions }) {
  if (guard) return ["The guard lets it pass ahead of every rule, as it matches ", ruleText(guard)];
  if (blackhole) return ["The blackhole for ", h("code", {}, blackhole), " drops it ahead of every rule."];
  if (rules.length === 0 && !others) return "No active rule matches it.";
  return [
    "Its actions are ",
    h("code", {}, actions),
    ".",
    others && " The operator's rules have a part in this.",
  ];
}

/** @param {Api.Explanation} result */
function renderExplanation(result) {
  /**
   * @param {string} title
   * @param {Api.ExplainedRule[]} rules
   * @param {string} column
   * @param {(rule: Api.ExplainedRule) => Child} render
   * @param {number} [more]
   */
  const list = (title, rules, column, render, more) =>
    rules.length > 0 &&
    card(
      title,
      table(rules, [
        [column, "badge", render],
        [
          "Rule",
          "main",
          (rule) => [
            ruleLink({ id: rule.id ?? "", rule: rule.rule }),
            rule.reason && hint(untrustedText(rule.reason)),
          ],
        ],
        ["Origin", "short", (rule) => rule.from],
      ]),
      more ? hint(`and ${count(more)} more`) : null,
    );
  return [
    result.warnings.map((warning) => note("warn", warning)),
    h(
      "div",
      { class: "card summary" },
      ruleText(result.packet),
      h("p", {}, badge(result.verdict), " ", verdictCause(result)),
    ),
    list("Rules that match, in order", result.rules, "Role", ({ role }) => badge(role ?? "")),
    list("Rules that match but are not at work", result.inactive, "State", ({ state }) => badge(state)),
    list(
      "Near misses",
      result.near_misses,
      "Fails on",
      ({ failed }) => badge(failed ?? ""),
      result.more_near_misses,
    ),
    result.near_misses_partial &&
      hint("The table is large, so only some rules for other addresses were looked at."),
  ];
}
