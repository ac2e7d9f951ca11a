// The editor that adds rules or edits one. Its buttons make only the changes that were last checked.

import { actionButton } from "./actions.js";
import { connection, errorMessage, hasStatus, request } from "./api.js";
import { card, hint, note, ruleLink } from "./components.js";
import { getHasCounters } from "./counting.js";
import { h, update } from "./dom.js";
import { debounce } from "./poll.js";
import { Draft } from "./rule-draft.js";
import { dryRun, dryRunReport } from "./rule-dry-run.js";
import { RuleInput } from "./rule-input.js";
import { RuleOptions } from "./rule-options.js";
import { addRules, saveEdit } from "./rule-save.js";

export class RuleEditor {
  #draftNote = h("div", { class: "note info draft", hidden: true });
  #report = h("div", { class: "report", "aria-live": "polite" });
  #buttons = h("div", { class: "tools" });
  #checkSoon = debounce(() => this.#check());
  /** Counts the checks that were asked for, so that the answers to an earlier one can be ignored. */
  #checkCount = 0;
  /** The values, as JSON, that the latest check is about. */
  #checkedValues = "";
  /** @type {import("./rule-dry-run.js").DryRun[]} */
  #dryRuns = [];
  #canObserve = true;
  #origin;
  #context;
  #input;
  #options;
  #initial;
  #draft;

  /**
   * @param {import("./rule-origin.js").Origin} origin
   * @param {PageContext} context
   */
  constructor(origin, context) {
    this.#origin = origin;
    this.#context = context;
    this.#input = new RuleInput(Boolean(origin.edited), () => this.#changed());
    this.#input.values = { text: origin.text, isFromTemplate: false };
    this.#options = new RuleOptions(origin, () => this.#changed());
    this.#initial = this.#values;
    this.#draft = new Draft(`${context.identity.name} ${context.query}`);
    const discard = () => {
      this.#draftNote.hidden = true;
      this.#restore({});
    };
    this.#draftNote.append(
      "This is your draft from earlier.",
      h("button", { type: "button", click: discard }, "Discard the draft"),
    );
    const body = (/** @type {Child[]} */ ...children) => h("div", { class: "body" }, children);
    const title = origin.edited ? "Check and save" : "Check and add";
    this.element = h(
      "div",
      { class: "stack" },
      this.#draftNote,
      h(
        "div",
        { class: "columns" },
        card("Form", body(this.#input.formElement)),
        h(
          "div",
          { class: "stack" },
          card("Text", body(this.#input.textElement)),
          card(title, body(this.#options.element, this.#report, this.#buttons)),
        ),
      ),
    );
    const draft = this.#draft.load();
    this.#draftNote.hidden = Object.keys(draft).length === 0;
    this.#restore(draft);
  }

  get #values() {
    return { ...this.#input.values, ...this.#options.values };
  }

  /** @param {object} changes The values that differ from the initial ones. */
  #restore(changes) {
    const values = { ...this.#initial, ...changes };
    this.#input.values = values;
    this.#options.values = values;
    this.#draft.save(this.#values, this.#initial);
    this.#checkAgain();
  }

  get #isChecked() {
    return JSON.stringify(this.#values) === this.#checkedValues;
  }

  #changed() {
    if (this.#isChecked) return;
    this.#draft.save(this.#values, this.#initial);
    this.#checkAgain();
  }

  /** Takes away the last check's report and buttons at once, and starts a new check when the typing pauses. */
  #checkAgain() {
    this.#checkCount += 1;
    this.#checkedValues = JSON.stringify(this.#values);
    this.#input.markStale();
    update(this.#report, hint("Checking…"));
    this.#showButtons([]);
    this.#checkSoon();
  }

  async #check() {
    const [checkCount, { signal }] = [this.#checkCount, this.#context];
    const isStale = () => checkCount !== this.#checkCount || signal.aborted;
    if (isStale()) return;
    try {
      /** @type {[Api.ConvertResult, boolean]} */
      const [converted, isCounting] = await Promise.all([
        request("POST", "convert", { text: this.#values.text }),
        getHasCounters(signal),
      ]);
      if (isStale()) return;
      this.#canObserve = isCounting || Boolean(this.#origin.observe);
      const dryRuns = [];
      for (const change of this.#input.showParsed(converted).map((rule) => this.#changeFor(rule))) {
        dryRuns.push(await dryRun(change, this.#context));
        if (isStale()) return;
      }
      this.#showReport(dryRuns, converted.dialect !== "text");
    } catch (error) {
      if (isStale()) return;
      const retry = () => isStale() || this.#checkAgain();
      if (hasStatus(error, 0)) connection.addEventListener("online", retry, { once: true, signal });
      const cause = hasStatus(error, 0) ? " until the daemon answers" : `: ${errorMessage(error)}`;
      const again = h("button", { type: "button", click: () => this.#checkAgain() }, "Check again");
      this.#input.clearDiagnostics();
      update(this.#report, note("bad", `it cannot be checked${cause}`), h("div", {}, again));
    }
  }

  /**
   * @param {string} rule
   * @returns {import("./rule-dry-run.js").Change}
   */
  #changeFor(rule) {
    const { edited } = this.#origin;
    if (!edited) return { rule, route: "rules", body: { rule, ...this.#options.forAdding() } };
    const body = {
      rule: rule === edited.hold.exact_rule ? null : rule,
      ...this.#options.forEditing(this.#initial),
    };
    return { rule, route: `rules/${edited.id}/edit`, body };
  }

  /**
   * @param {import("./rule-dry-run.js").DryRun[]} dryRuns
   * @param {boolean} wasConverted
   */
  #showReport(dryRuns, wasConverted) {
    const { edited, goneId, text } = this.#origin;
    const newId = dryRuns[0]?.result?.id;
    const hasNewMatch = Boolean(edited && newId && newId !== edited.id);
    const isRefusedAsBroad = dryRuns.some(
      ({ refusal, checked }) => refusal && checked.findings.some(({ kind }) => kind === "broad"),
    );
    this.#options.offer({
      needsForce: isRefusedAsBroad && !this.#context.identity.prefixes,
      leavesOldRule: hasNewMatch && Boolean(edited?.isOwn),
    });
    const hasNewEncoding = goneId && newId && newId !== goneId && this.#values.text === text;
    update(
      this.#report,
      hasNewMatch && edited && oldRuleNote(edited, this.#values.withdrawOld),
      hasNewEncoding &&
        note(
          "warn",
          "the old rule had an unusual encoding, which the log does not keep, so this one has another id",
        ),
      dryRuns.map((result) => dryRunReport(result, wasConverted || dryRuns.length > 1, edited?.hold)),
      dryRuns.length === 0 && hint("The rule is checked against the others as soon as it is whole."),
    );
    const isUntouched = edited && this.#checkedValues === JSON.stringify(this.#initial);
    this.#showButtons(isUntouched || dryRuns.some(({ refusal }) => refusal) ? [] : dryRuns);
  }

  /** @param {import("./rule-dry-run.js").DryRun[]} dryRuns The changes that the buttons make. */
  #showButtons(dryRuns) {
    this.#dryRuns = dryRuns;
    const button = (/** @type {string} */ label, /** @type {boolean} */ observe, style = "primary") =>
      actionButton(label, "save rules", () => this.#save(observe), {
        class: style,
        disabled: dryRuns.length === 0,
        "data-observe": String(observe),
      });
    const { edited } = this.#origin;
    // Observing in place of an enforced rule would let its traffic through.
    const replacesEnforced = dryRuns.some(({ replaces }) => replaces && !replaces.observe);
    if (edited?.hold.observe) update(this.#buttons, button("Save and keep observing", true));
    else if (edited) update(this.#buttons, button("Save and enforce", false));
    else if (replacesEnforced) update(this.#buttons, button("Replace and enforce", false));
    else if (!this.#canObserve) update(this.#buttons, button("Add and announce", false));
    else update(this.#buttons, button("Observe first", true), button("Enforce now", false, ""));
  }

  /** @param {boolean} observe */
  async #save(observe) {
    // A browser's extension can change a field without an event.
    if (!this.#isChecked) return this.#changed();
    const [changes, { edited }] = [this.#dryRuns.map(({ change }) => change), this.#origin];
    if (!changes[0]) return;
    this.element.inert = true;
    try {
      const address = edited
        ? await saveEdit(changes[0], edited.id, edited.isOwn && this.#values.withdrawOld)
        : await addRules(changes, observe);
      this.#draft.discard();
      if (!this.#context.signal.aborted) location.hash = address;
    } catch (error) {
      this.element.inert = false;
      this.#checkAgain();
      throw error;
    }
  }
}

/**
 * Says what becomes of the old rule when an edit changes the match.
 * @param {NonNullable<import("./rule-origin.js").Origin["edited"]>} edited
 * @param {boolean} withdrawOld
 */
function oldRuleNote({ id, hold, isOwn, others }, withdrawOld) {
  const goes = withdrawOld && others.length === 0;
  const reason =
    others.length > 0 && (withdrawOld || !isOwn) ? `, as it is held by ${others.join(", ")}` : "";
  return h(
    "div",
    { class: `note ${goes ? "info" : "warn"}` },
    "Another match makes this a new rule. ",
    goes ? "Once it is added, the old rule is withdrawn:" : `The old rule stays${reason}:`,
    h("div", {}, ruleLink({ id, rule: hold.rule })),
    goes && hold.file && `Applying ${hold.file} again brings the old rule back.`,
  );
}
