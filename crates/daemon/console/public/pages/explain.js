import { ask, causeOf, withQuery } from "../api.js";
import { h, instead, update } from "../dom.js";
import { count } from "../format.js";
import {
  aside,
  badge,
  card,
  codeInput,
  empty,
  field,
  heading,
  note,
  quoted,
  ruleLink,
  ruleText,
  table,
} from "../parts.js";
import { pickOut, putTogether } from "../rule-words.js";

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
 * @param {Visit} visit
 * @returns {Page}
 */
export function explainPage({ query, signal }) {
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
  const fillFields = () => {
    const { values } = pickOut(text.value, names);
    for (const input of inputs) input.value = values.get(input.name) ?? "";
  };
  const fillText = () => {
    text.value = putTogether(
      inputs.map(({ name, value }) => [name, value]),
      pickOut(text.value, names).rest,
    );
  };
  const answer = h("div", { class: "stack", "aria-live": "polite" });
  const explain = async () => {
    const packet = text.value;
    history.replaceState(null, "", withQuery("#/explain", { packet }));
    update(answer, aside("Asking…"));
    const result = await ask("POST", "explain", { packet }).then(explanation, (error) =>
      note("bad", causeOf(error)),
    );
    if (!signal.aborted) update(answer, packet === text.value && result);
  };
  text.addEventListener("input", fillFields);
  fillFields();
  if (text.value) explain();
  else update(answer, empty("Describe a packet, to see which rules it meets and what they do with it."));

  const form = h(
    "form",
    { class: "card body", submit: instead(explain) },
    h(
      "div",
      { class: "fields packet", input: fillText },
      FIELDS.map(([, label], index) => field(label, inputs[index] ?? text)),
    ),
    h(
      "div",
      { class: "filters" },
      field("As text", text),
      h("button", { type: "submit", class: "primary" }, "Explain"),
    ),
  );
  return {
    title: "Explain a packet",
    content: [heading("Explain a packet"), h("div", { class: "stack" }, form, answer)],
  };
}

/** @param {Api.Explanation} answer */
function cause({ protected: guard, rules, others, actions }) {
  if (guard) return ["The guard lets it pass ahead of every rule, as it matches ", ruleText(guard)];
  if (rules.length === 0 && !others) return "No active rule matches it.";
  return [
    "Its actions are ",
    h("code", {}, actions),
    ".",
    others && " The operator's rules have a part in this.",
  ];
}

/** @param {Api.Explanation} answer */
function explanation(answer) {
  /**
   * @param {string} title
   * @param {Api.Mention[]} rules
   * @param {string} column
   * @param {(rule: Api.Mention) => Child} fill
   * @param {number} [more]
   */
  const list = (title, rules, column, fill, more) =>
    rules.length > 0 &&
    card(
      title,
      table(rules, [
        [column, "badge", fill],
        ["Rule", "main", (rule) => [ruleLink(rule), rule.reason && aside(quoted(rule.reason))]],
        ["Origin", "short", (rule) => rule.from],
      ]),
      more ? aside(`and ${count(more)} more`) : null,
    );
  return [
    answer.warnings.map((warning) => note("warn", warning)),
    h(
      "div",
      { class: "card verdict" },
      ruleText(answer.packet),
      h("p", {}, badge(answer.verdict), " ", cause(answer)),
    ),
    list("Rules that match, in order", answer.rules, "Role", ({ role = "" }) => badge(role)),
    list("Rules that match but are not at work", answer.inactive, "State", ({ state }) => badge(state)),
    list(
      "Near misses",
      answer.near_misses,
      "Fails on",
      ({ failed = "" }) => badge(failed),
      answer.more_near_misses,
    ),
  ];
}
