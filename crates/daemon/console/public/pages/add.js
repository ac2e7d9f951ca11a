import { connection, errorMessage, get, hasStatus, request } from "../api.js";
import { card, empty, field, heading, hint, note, select } from "../components.js";
import { h, update } from "../dom.js";
import { countOf } from "../format.js";
import { debounce } from "../poll.js";
import { reportChange } from "../rule-actions.js";
import { RuleForm } from "../rule-form.js";
import { diagnosticNote, dryRun, dryRunReport } from "./dry-run.js";

/** Each rule is checked with requests of its own, so a larger file needs `rule apply`. */
const MAX_RULES = 20;
/** @type {[string, string][]} */
const LIFETIMES = [
  ["10m", "10 minutes"],
  ["1h", "1 hour"],
  ["6h", "6 hours"],
  ["1d", "1 day"],
  ["7d", "7 days"],
  ["never", "Never"],
];

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function addPage(context) {
  const body = context.identity.read_only ? empty("Your token is read-only.") : new Editor(context).element;
  return { title: "Add a rule", content: [heading("Add a rule"), body] };
}

/** A form and a text box that are kept in step. The buttons add only the rules that were last checked. */
class Editor {
  #text = h("textarea", {
    name: "rule",
    class: "code",
    rows: "4",
    spellcheck: "false",
    autocapitalize: "off",
    "aria-label": "The rule as text",
    placeholder: "Type a rule, or paste some for ExaBGP, GoBGP, BIRD, Junos or FastNetMon.",
  });
  #form = new RuleForm((text) => {
    this.#text.value = text;
    this.#textEditedLast = false;
    this.#edited();
  });
  #lifetime = select("for", LIFETIMES, "1h");
  #comment = h("input", { name: "comment", autocomplete: "off", placeholder: "why, or a ticket" });
  #force = h("input", { type: "checkbox", name: "force" });
  #forceField = h("label", { class: "check", hidden: true }, this.#force, "Add it although it is broad");
  #diagnostics = h("div", { class: "report", "aria-live": "polite" });
  #report = h("div", { class: "report", "aria-live": "polite" });
  #buttons = h("div", { class: "tools" });
  /** If true, the form is filled from the text, and not the text from the form. */
  #textEditedLast = true;
  /** Counts the edits, so that a response about an earlier text can be ignored. */
  #editCount = 0;
  #checkSoon = debounce(() => this.#check());
  /** @type {import("./dry-run.js").DryRun[]} */
  #dryRuns = [];
  #canObserve = true;
  #context;

  /** @param {PageContext} context */
  constructor(context) {
    this.#context = context;
    this.#text.value = context.query.get("rule") ?? "";
    this.#comment.value = context.query.get("comment") ?? "";
    if (context.query.get("for") === "never") this.#lifetime.value = "never";
    this.#text.addEventListener("input", () => {
      this.#textEditedLast = true;
      this.#edited();
    });
    const options = h(
      "div",
      { class: "rule-options", input: () => this.#edited() },
      field("Expires after", this.#lifetime),
      field("Comment", this.#comment),
      this.#forceField,
    );
    this.element = h(
      "div",
      { class: "columns" },
      card("Form", h("div", { class: "body" }, this.#form.element)),
      h(
        "div",
        { class: "stack" },
        card("Text", h("div", { class: "body" }, this.#text, this.#diagnostics)),
        card("Check and add", h("div", { class: "body" }, options, this.#report, this.#buttons)),
      ),
    );
    this.#edited();
  }

  get #options() {
    const lifetime = this.#lifetime.value;
    return {
      for: lifetime === "never" ? null : lifetime,
      comment: this.#comment.value.trim() || null,
      force: this.#force.checked,
    };
  }

  #edited() {
    this.#editCount += 1;
    this.#showButtons([]);
    this.#report.ariaBusy = "true";
    this.#checkSoon();
  }

  async #check() {
    const [editCount, { signal, identity }] = [this.#editCount, this.#context];
    const isStale = () => editCount !== this.#editCount || signal.aborted;
    try {
      /** @type {[Api.ConvertResult, Api.Traffic]} */
      const [converted, traffic] = await Promise.all([
        request("POST", "convert", { text: this.#text.value }),
        get(`traffic?limit=1&since=${2 ** 32 - 1}`, signal),
      ]);
      if (isStale()) return;
      this.#canObserve = Boolean(traffic.passed ?? traffic.matched);
      const rules = this.#showParsed(converted);
      const dryRuns = [];
      for (const rule of rules) if (!isStale()) dryRuns.push(await dryRun(rule, this.#options, signal));
      if (isStale()) return;
      const isBroad = dryRuns.some(({ checked }) => checked.findings.some(({ kind }) => kind === "broad"));
      this.#forceField.hidden = !isBroad || identity.prefixes !== null;
      this.#force.checked &&= isBroad;
      const showRule = dryRuns.length > 1 || converted.dialect !== "text";
      update(
        this.#report,
        dryRuns.length
          ? dryRuns.map((result) => dryRunReport(result, showRule))
          : hint("The rule is checked against the others as soon as it is whole."),
      );
      this.#showButtons(dryRuns.some(({ refusal }) => refusal) ? [] : dryRuns);
    } catch (error) {
      if (isStale()) return;
      update(
        this.#report,
        note(
          "bad",
          hasStatus(error, 0) ? "it cannot be checked until the daemon answers" : errorMessage(error),
        ),
      );
      if (hasStatus(error, 0))
        connection.addEventListener("online", () => this.#edited(), { once: true, signal });
    }
    this.#report.ariaBusy = "false";
  }

  /**
   * Shows the parsed text in the form, with its errors and warnings. Returns the rules that are fit for a dry run.
   * @param {Api.ConvertResult} converted
   */
  #showParsed({ dialect, rules, errors, warnings }) {
    const text = this.#text.value;
    const isOneNativeLine = dialect === "text" && text.trim().split("\n").length === 1;
    const fitsForm = isOneNativeLine || !text.trim() || (rules.length === 1 && errors.length === 0);
    this.#form.element.disabled = this.#textEditedLast && !fitsForm;
    if (this.#textEditedLast)
      this.#form.text = isOneNativeLine ? text : fitsForm ? (rules[0]?.rule ?? "") : "";
    const [first] = errors;
    this.#form.markError(
      first && isOneNativeLine ? [...text].slice(0, first.column - 1 + first.length).join("") : "",
    );
    this.#text.ariaInvalid = String(errors.length > 0);
    const isTooMany = rules.length > MAX_RULES;
    update(
      this.#diagnostics,
      !isOneNativeLine &&
        rules.length > 0 &&
        hint(
          `Read as ${dialect}: ${countOf(rules.length, "rule")}.`,
          rules.length > 1 && " Each is checked against the daemon's rules, but not against the others.",
        ),
      errors.slice(0, 5).map((error) => diagnosticNote("bad", text, error)),
      warnings.slice(0, 5).map((warning) => diagnosticNote("warn", text, warning)),
      isTooMany &&
        note("bad", `the console adds up to ${MAX_RULES} rules at a time: give more to floodwall rule apply`),
    );
    return errors.length > 0 || isTooMany ? [] : rules.map(({ rule }) => rule);
  }

  /** @param {import("./dry-run.js").DryRun[]} dryRuns The rules that the buttons add. */
  #showButtons(dryRuns) {
    this.#dryRuns = dryRuns;
    const button = (
      /** @type {string} */ label,
      /** @type {boolean} */ observe,
      /** @type {boolean} */ isPrimary,
    ) => {
      const attributes = {
        type: "button",
        class: isPrimary && "primary",
        disabled: dryRuns.length === 0,
        "data-observe": String(observe),
      };
      return h("button", { ...attributes, click: () => this.#add(observe) }, label);
    };
    // Observing in place of an enforced rule would let its traffic through.
    const replacesEnforced = dryRuns.some(({ replaces }) => replaces && !replaces.observe);
    if (replacesEnforced) update(this.#buttons, button("Replace and enforce", false, true));
    else if (!this.#canObserve) update(this.#buttons, button("Add and announce", false, true));
    else update(this.#buttons, button("Observe first", true, true), button("Enforce now", false, false));
  }

  /** @param {boolean} observe */
  async #add(observe) {
    const [dryRuns, options] = [this.#dryRuns, this.#options];
    this.#showButtons([]);
    const ids = [];
    for (const [index, { rule }] of dryRuns.entries()) {
      const which = dryRuns.length > 1 ? `rule ${index + 1} of ${dryRuns.length}` : "the rule";
      const added = await reportChange(
        `${which} is ${observe ? "being observed" : "added"}`,
        request("POST", "rules", { rule, ...options, observe }),
      );
      if (!added) return this.#edited();
      ids.push(added.id);
    }
    if (!this.#context.signal.aborted)
      location.hash = ids.length > 1 ? "#/rules?from=local" : `#/rules/${ids[0]}`;
  }
}
