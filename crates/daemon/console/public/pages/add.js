import { ask, causeOf, connection, get, hasStatus } from "../api.js";
import { h, update } from "../dom.js";
import { counted } from "../format.js";
import { afterTyping } from "../live.js";
import { aside, card, empty, field, heading, note, select } from "../parts.js";
import { change } from "../rule-actions.js";
import { RuleForm } from "../rule-form.js";
import { placed, trialReport, tryRule } from "./trial.js";

/** Each is checked by itself. A larger file is for `rule apply`. */
const MOST_RULES = 20;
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
 * @param {Visit} visit
 * @returns {Page}
 */
export function addPage(visit) {
  const body = visit.me.read_only ? empty("Your token is read-only.") : new Editor(visit).element;
  return { title: "Add a rule", content: [heading("Add a rule"), body] };
}

/** A form and a text that follow each other. Its buttons add only what was last checked. */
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
    this.#isTyped = false;
    this.#edited();
  });
  #lifetime = select("for", LIFETIMES, "1h");
  #comment = h("input", { name: "comment", autocomplete: "off", placeholder: "why, or a ticket" });
  #force = h("input", { type: "checkbox", name: "force" });
  #forceField = h("label", { class: "check", hidden: true }, this.#force, "Add it although it is broad");
  #remarks = h("div", { class: "trial", "aria-live": "polite" });
  #report = h("div", { class: "trial", "aria-live": "polite" });
  #buttons = h("div", { class: "tools" });
  /** Whether the text was the last to be edited, so that the form is to follow it. */
  #isTyped = true;
  /** Goes up with each edit, so that a late answer is known for one. */
  #edition = 0;
  #checkSoon = afterTyping(() => this.#check());
  /** @type {import("./trial.js").Trial[]} */
  #trials = [];
  #canObserve = true;
  #visit;

  /** @param {Visit} visit */
  constructor(visit) {
    this.#visit = visit;
    this.#text.value = visit.query.get("rule") ?? "";
    this.#comment.value = visit.query.get("comment") ?? "";
    if (visit.query.get("for") === "never") this.#lifetime.value = "never";
    this.#text.addEventListener("input", () => {
      this.#isTyped = true;
      this.#edited();
    });
    const terms = h(
      "div",
      { class: "terms", input: () => this.#edited() },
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
        card("Text", h("div", { class: "body" }, this.#text, this.#remarks)),
        card("Check and add", h("div", { class: "body" }, terms, this.#report, this.#buttons)),
      ),
    );
    this.#edited();
  }

  get #terms() {
    const lifetime = this.#lifetime.value;
    return {
      for: lifetime === "never" ? null : lifetime,
      comment: this.#comment.value.trim() || null,
      force: this.#force.checked,
    };
  }

  #edited() {
    this.#edition += 1;
    this.#offer([]);
    this.#report.ariaBusy = "true";
    this.#checkSoon();
  }

  async #check() {
    const [edition, { signal, me }] = [this.#edition, this.#visit];
    const isLate = () => edition !== this.#edition || signal.aborted;
    try {
      /** @type {[Api.Converted, Api.Traffic]} */
      const [converted, traffic] = await Promise.all([
        ask("POST", "convert", { text: this.#text.value }),
        get(`traffic?limit=1&since=${2 ** 32 - 1}`, signal),
      ]);
      if (isLate()) return;
      this.#canObserve = Boolean(traffic.passed ?? traffic.matched);
      const rules = this.#follow(converted);
      const trials = [];
      for (const rule of rules) if (!isLate()) trials.push(await tryRule(rule, this.#terms, signal));
      if (isLate()) return;
      const isBroad = trials.some(({ checked }) => checked.findings.some(({ kind }) => kind === "broad"));
      this.#forceField.hidden = !isBroad || me.prefixes !== null;
      this.#force.checked &&= isBroad;
      const named = trials.length > 1 || converted.dialect !== "text";
      update(
        this.#report,
        trials.length
          ? trials.map((trial) => trialReport(trial, named))
          : aside("The rule is checked against the others as soon as it is whole."),
      );
      this.#offer(trials.some(({ refusal }) => refusal) ? [] : trials);
    } catch (error) {
      if (isLate()) return;
      update(
        this.#report,
        note("bad", hasStatus(error, 0) ? "it cannot be checked until the daemon answers" : causeOf(error)),
      );
      if (hasStatus(error, 0))
        connection.addEventListener("found", () => this.#edited(), { once: true, signal });
    }
    this.#report.ariaBusy = "false";
  }

  /**
   * Shows how the text was read, and gives the rules that can be tried.
   * @param {Api.Converted} converted
   */
  #follow({ dialect, rules, errors, warnings }) {
    const text = this.#text.value;
    const isOwnLine = dialect === "text" && text.trim().split("\n").length === 1;
    const fitsForm = isOwnLine || !text.trim() || (rules.length === 1 && errors.length === 0);
    this.#form.element.disabled = this.#isTyped && !fitsForm;
    if (this.#isTyped) this.#form.text = isOwnLine ? text : fitsForm ? (rules[0]?.rule ?? "") : "";
    const [first] = errors;
    this.#form.blame(first && isOwnLine ? [...text].slice(0, first.column - 1 + first.length).join("") : "");
    this.#text.ariaInvalid = String(errors.length > 0);
    const isTooMany = rules.length > MOST_RULES;
    update(
      this.#remarks,
      !isOwnLine &&
        rules.length > 0 &&
        aside(
          `Read as ${dialect}: ${counted(rules.length, "rule")}.`,
          rules.length > 1 && " Each is checked against the daemon's rules, but not against the others.",
        ),
      errors.slice(0, 5).map((error) => placed("bad", text, error)),
      warnings.slice(0, 5).map((warning) => placed("warn", text, warning)),
      isTooMany &&
        note(
          "bad",
          `the console adds up to ${MOST_RULES} rules at a time: give more to floodwall rule apply`,
        ),
    );
    return errors.length > 0 || isTooMany ? [] : rules.map(({ rule }) => rule);
  }

  /** @param {import("./trial.js").Trial[]} trials Those that the buttons add. */
  #offer(trials) {
    this.#trials = trials;
    const button = (
      /** @type {string} */ label,
      /** @type {boolean} */ observe,
      /** @type {boolean} */ isPrimary,
    ) => {
      const attributes = {
        type: "button",
        class: isPrimary && "primary",
        disabled: trials.length === 0,
        "data-observe": String(observe),
      };
      return h("button", { ...attributes, click: () => this.#add(observe) }, label);
    };
    // Observing in place of an enforced rule would let its traffic through.
    const replacesEnforced = trials.some(({ replaces }) => replaces && !replaces.observe);
    if (replacesEnforced) update(this.#buttons, button("Replace and enforce", false, true));
    else if (!this.#canObserve) update(this.#buttons, button("Add and announce", false, true));
    else update(this.#buttons, button("Observe first", true, true), button("Enforce now", false, false));
  }

  /** @param {boolean} observe */
  async #add(observe) {
    const [trials, terms] = [this.#trials, this.#terms];
    this.#offer([]);
    const ids = [];
    for (const [index, { rule }] of trials.entries()) {
      const which = trials.length > 1 ? `rule ${index + 1} of ${trials.length}` : "the rule";
      const added = await change(
        `${which} is ${observe ? "being observed" : "added"}`,
        ask("POST", "rules", { rule, ...terms, observe }),
      );
      if (!added) return this.#edited();
      ids.push(added.id);
    }
    if (!this.#visit.signal.aborted)
      location.hash = ids.length > 1 ? "#/rules?from=local" : `#/rules/${ids[0]}`;
  }
}
