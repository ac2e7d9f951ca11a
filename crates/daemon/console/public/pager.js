// Turning the pages of a list that the daemon cuts.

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
   * @param {[string, string]} labels For going back and on.
   * @param {() => void} turned
   */
  constructor([back, on], turned) {
    // They are never `disabled`, which would take the focus from one who pages by keyboard.
    const button = (/** @type {string} */ label, /** @type {() => unknown} */ move) => {
      const click = () => {
        if (element.ariaDisabled === "true") return;
        this.on.ariaDisabled = "true";
        move();
        turned();
      };
      const element = h("button", { type: "button", "aria-disabled": "true", click }, label);
      return element;
    };
    this.back = button(back, () => this.#cursors.pop());
    this.on = button(on, () => this.#cursors.push(this.#next));
    this.element = h("div", { class: "pager" }, this.#summary, this.back, this.on);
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
    this.on.ariaDisabled = String(!next);
    this.back.hidden = this.on.hidden = this.depth === 0 && !next;
  }
}
