// A form and a text box for rules, which are kept in step, and the errors in what they hold.

import { excerpt, hint, note, ruleText, withCodeSpans } from "./components.js";
import { h, update } from "./dom.js";
import { countOf } from "./format.js";
import { RuleForm } from "./rule-form.js";

const MAX_DIAGNOSTICS = 5;

export class RuleInput {
  #text = h("textarea", {
    name: "rule",
    class: "code",
    rows: "4",
    spellcheck: "false",
    autocapitalize: "off",
    "aria-label": "The rule as text",
    placeholder: "Type a rule, or paste some for ExaBGP, GoBGP, BIRD, Junos or FastNetMon.",
  });
  #diagnostics = h("div", { class: "report", "aria-live": "polite" });
  #form;
  /** If true, the form is filled from the text, and not the text from the form. */
  #textEditedLast = true;
  #maxRules;

  /**
   * @param {boolean} isEdit Whether the input is for one rule that exists, which no template should overwrite.
   * @param {() => void} onChange
   */
  constructor(isEdit, onChange) {
    // Each rule is checked with requests of its own, so a larger file needs `rule apply`.
    this.#maxRules = isEdit ? 1 : 20;
    this.#form = new RuleForm(!isEdit, (text) => {
      this.#text.value = text;
      this.#textEditedLast = false;
      onChange();
    });
    this.#text.addEventListener("input", () => {
      this.values = { text: this.#text.value, isFromTemplate: false };
      onChange();
    });
    this.formElement = this.#form.element;
    this.textElement = [this.#text, this.#diagnostics];
  }

  get values() {
    return { text: this.#text.value, isFromTemplate: this.#form.isFromTemplate };
  }

  set values({ text, isFromTemplate }) {
    if (this.#text.value !== text) this.#text.value = text;
    this.#textEditedLast = true;
    this.#form.isFromTemplate = isFromTemplate;
    // The form follows at once, or an edit in it would bring back the text from before.
    this.#fillForm(isOneLine(text) ? text : null);
  }

  /** @param {string | null} text Null for a text that the form cannot show. */
  #fillForm(text) {
    this.#form.element.disabled = text === null;
    this.#form.text = text ?? "";
  }

  /** Dims the errors, which are about an earlier text. */
  markStale() {
    this.#diagnostics.ariaBusy = "true";
  }

  clearDiagnostics() {
    update(this.#diagnostics);
  }

  /**
   * Shows the parsed text in the form, with its errors and warnings. Returns the rules that are fit for a dry run.
   * @param {Api.ConvertResult} converted
   */
  showParsed({ dialect, rules, errors, warnings, same_match: sameMatch = [] }) {
    const text = this.#text.value;
    const isOneNativeLine = dialect === "text" && isOneLine(text);
    // The daemon's own spelling has one word for each value, which is what the form can take apart.
    if (this.#textEditedLast && rules.length === 1) this.#fillForm(rules[0]?.rule ?? null);
    else if (this.#textEditedLast && text.trim() && !isOneNativeLine) this.#fillForm(null);

    const { lacksVictim } = this.#form;
    const [first] = errors;
    const beforeError =
      first && isOneNativeLine && [...text].slice(0, first.column - 1 + first.length).join("");
    this.#form.markError(lacksVictim ? "dst" : beforeError || "");
    const tooMany =
      this.#maxRules === 1
        ? "an edit changes one rule: add the others on the page for adding"
        : `the console adds up to ${this.#maxRules} rules at a time: give more to \`floodwall rule apply\``;
    const problems = [
      lacksVictim && note("bad", "a template needs a victim: fill in Destination"),
      ...errors.slice(0, MAX_DIAGNOSTICS).map((error) => diagnosticNote("bad", text, error)),
      ...sameMatch.slice(0, MAX_DIAGNOSTICS).map((pair) => conflictNote(pair, rules)),
      rules.length > this.#maxRules && note("bad", tooMany),
    ].filter(Boolean);
    this.#text.ariaInvalid = String(problems.length > 0);
    this.#diagnostics.ariaBusy = "false";
    update(
      this.#diagnostics,
      !isOneNativeLine &&
        rules.length > 0 &&
        hint(
          `Read as ${dialect}: ${countOf(rules.length, "rule")}.`,
          rules.length > 1 && " Each is checked against the daemon's rules, and for a repeated match.",
        ),
      problems,
      warnings.slice(0, MAX_DIAGNOSTICS).map((warning) => diagnosticNote("warn", text, warning)),
    );
    return problems.length > 0 ? [] : rules.map(({ rule }) => rule);
  }
}

/** @param {string} text */
const isOneLine = (text) => !text.trim().includes("\n");

/**
 * Renders an error or a warning, with an excerpt of the text that marks its location.
 * @param {"bad" | "warn"} tone
 * @param {string} text
 * @param {Api.Diagnostic} diagnostic
 */
function diagnosticNote(tone, text, { message, line, column, length }) {
  const lines = text.split("\n");
  return h(
    "div",
    { class: `note ${tone}` },
    h("div", {}, lines.length > 1 && `Line ${line}: `, withCodeSpans(message)),
    excerpt(lines[line - 1] ?? "", column - 1, length),
  );
}

/**
 * @param {number[]} pair The indexes of two rules with the same match.
 * @param {{rule: string}[]} rules
 */
function conflictNote(pair, rules) {
  const numbers = pair.map((index) => index + 1).join(" and ");
  return h(
    "div",
    { class: "note bad" },
    `Rules ${numbers} conflict, as they have the same match. Remove one of them.`,
    pair.map((index) => h("div", {}, ruleText(rules[index]?.rule ?? ""))),
  );
}
