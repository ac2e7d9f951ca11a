// The buttons that page through a list which the daemon returns a page at a time.

import { h } from "./dom.js";

export class Pager {
  /**
   * The cursor of each page after the first, up to the one that is shown.
   * @type {string[]}
   */
  #cursors = [];
  #next = "";
  #summary = h("span", { role: "status" });

  /**
   * @param {[string, string]} labels The labels of the back and forward buttons.
   * @param {() => void} onChange
   */
  constructor([back, forward], onChange) {
    // The buttons use `aria-disabled`, because `disabled` would take away the keyboard focus.
    const button = (/** @type {string} */ label, /** @type {() => unknown} */ move) => {
      const click = () => {
        if (element.ariaDisabled === "true") return;
        this.forward.ariaDisabled = "true";
        move();
        onChange();
      };
      const element = h("button", { type: "button", "aria-disabled": "true", click }, label);
      return element;
    };
    this.back = button(back, () => this.#cursors.pop());
    this.forward = button(forward, () => this.#cursors.push(this.#next));
    this.element = h("div", { class: "pager" }, this.#summary, this.back, this.forward);
  }

  get cursor() {
    return this.#cursors.at(-1);
  }

  /** How many pages come before this one. */
  get depth() {
    return this.#cursors.length;
  }

  reset() {
    this.#cursors = [];
  }

  /**
   * @param {string} summary
   * @param {string | null | undefined} next
   */
  show(summary, next) {
    this.#next = next ?? "";
    if (this.#summary.textContent !== summary) this.#summary.textContent = summary;
    this.back.ariaDisabled = String(this.depth === 0);
    this.forward.ariaDisabled = String(!next);
    this.back.hidden = this.forward.hidden = this.depth === 0 && !next;
  }
}
