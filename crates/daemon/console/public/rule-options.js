// The fields for all that a rule has besides its text: its expiry, its comment, and choices that only some rules need.

import { field } from "./components.js";
import { h } from "./dom.js";
import { duration, secondsUntil } from "./format.js";
import { LIFETIMES } from "./lifetimes.js";

/**
 * Returns the choices of expiry, as values of `for` with their labels.
 * @param {import("./rule-origin.js").Origin} origin
 * @returns {string[][]}
 */
function expiryChoices({ expiry, edited }) {
  if (!edited) {
    const asBefore = /^\d+s$/.test(expiry) ? [[expiry, `${duration(parseInt(expiry, 10))}, as before`]] : [];
    return [...asBefore, ...LIFETIMES, ["never", "Never"]];
  }
  const { expires } = edited.hold;
  const fromNow = LIFETIMES.map(([value, label]) => [value, `${label} from now`]);
  if (!expires) return [["keep", "Never (unchanged)"], ...fromNow];
  return [
    ["keep", `${duration(secondsUntil(expires))} (unchanged)`],
    ...LIFETIMES.map(([value, label]) => [`+${value}`, `Extend by ${label}`]),
    ...fromNow,
    ["never", "Never"],
  ];
}

/** @param {string} label */
function checkbox(label) {
  const input = h("input", { type: "checkbox" });
  return { input, element: h("label", { class: "check", hidden: true }, input, h("bdi", {}, label)) };
}

export class RuleOptions {
  #expiry = h("select", { name: "for" });
  #comment = h("input", { name: "comment", autocomplete: "off", placeholder: "why, or a ticket" });
  #force = checkbox("Add it although it is broad");
  #withdrawOld = checkbox("Withdraw the old rule");
  #onlyTo;
  #origin;
  /** Tells a comment that the user has cleared from one that was never filled in. */
  #hadComment = false;

  /**
   * @param {import("./rule-origin.js").Origin} origin
   * @param {() => void} onChange
   */
  constructor(origin, onChange) {
    this.#origin = origin;
    this.#expiry.append(...expiryChoices(origin).map(([value, label]) => h("option", { value }, label)));
    this.#onlyTo = checkbox(`Send it only to ${origin.to?.join(", ")}, as before`);
    this.#onlyTo.element.hidden = !origin.to;
    const changed = () => {
      this.#hadComment ||= this.#comment.value !== "";
      onChange();
    };
    this.element = h(
      "div",
      { class: "rule-options", input: changed, change: changed },
      field("Expires after", this.#expiry),
      field("Comment", this.#comment),
      [this.#onlyTo, this.#force, this.#withdrawOld].map(({ element }) => element),
    );
    const { expiry, comment, force = false } = origin;
    this.values = { expiry, comment, force, onlyTo: true, withdrawOld: true };
  }

  get values() {
    return {
      expiry: this.#expiry.value,
      comment: this.#comment.value,
      force: this.#force.input.checked,
      onlyTo: this.#onlyTo.input.checked,
      withdrawOld: this.#withdrawOld.input.checked,
    };
  }

  set values({ expiry, comment, force, onlyTo, withdrawOld }) {
    this.#expiry.value = expiry;
    // A draft may extend a rule that has lost its expiry since.
    this.#expiry.value ||= this.#origin.expiry;
    this.#comment.value = comment;
    this.#hadComment ||= comment !== "";
    this.#force.input.checked = force;
    this.#force.element.hidden = !force;
    this.#onlyTo.input.checked = onlyTo;
    this.#withdrawOld.input.checked = withdrawOld;
  }

  /**
   * Shows the choices that the checked rules call for. Forcing stays in sight for as long as it is chosen.
   * @param {{needsForce: boolean, leavesOldRule: boolean}} found
   */
  offer({ needsForce, leavesOldRule }) {
    this.#force.element.hidden = !needsForce && !this.#force.input.checked;
    this.#withdrawOld.element.hidden = !leavesOldRule;
  }

  /**
   * Returns the fields of a request that adds a rule.
   * @returns {Omit<Api.AddRule, "rule">}
   */
  forAdding() {
    const { expiry, comment, force, onlyTo } = this.values;
    return {
      for: expiry === "never" ? null : expiry,
      comment: comment.trim() || (this.#hadComment ? "" : null),
      force,
      to: this.#origin.to && (onlyTo ? this.#origin.to : ["all"]),
    };
  }

  /**
   * Returns the fields of a request that edits a rule, which has only what the user changed.
   * @param {{comment: string}} initial
   * @returns {Api.EditRule}
   */
  forEditing(initial) {
    const { expiry, comment, force } = this.values;
    return {
      for: expiry === "keep" ? null : expiry,
      comment: comment === initial.comment ? null : comment.trim(),
      force,
    };
  }
}
