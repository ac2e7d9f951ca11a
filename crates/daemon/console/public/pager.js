// The buttons that page through a list which the daemon returns a page at a time. The browser's history
// keeps the position, so that going back, or reloading, shows the same page.

import { getPage, hasStatus } from "./api.js";
import { h, update } from "./dom.js";
import { count, countOf } from "./format.js";

const pagePath = () => location.hash.split("?")[0];

export class Pager {
  /**
   * The cursor of each page after the first, up to the one that is shown.
   * @type {string[]}
   */
  #cursors;
  #key;
  #path = pagePath();
  #next = "";
  #summary = h("span", { role: "status" });

  /**
   * @param {[string, string]} labels The labels of the back and forward buttons.
   * @param {() => void} onChange
   * @param {string} name Tells the list from any other paged list on the same page.
   */
  constructor([back, forward], onChange, name = "list") {
    this.#key = `cursors of ${name}`;
    this.#cursors = [...(history.state?.[this.#key] ?? [])];
    // The buttons use `aria-disabled`, because `disabled` would take away the keyboard focus.
    const button = (/** @type {string} */ label, /** @type {() => unknown} */ move) => {
      const click = () => {
        if (element.ariaDisabled === "true") return;
        this.forward.ariaDisabled = "true";
        move();
        this.#save();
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

  /** Returns to the first page. The buttons wait for it, as their cursors belong to the old list. */
  reset() {
    this.#cursors = [];
    this.back.ariaDisabled = this.forward.ariaDisabled = "true";
    this.#save();
  }

  /**
   * Fetches a page. If the daemon refuses the filters, `list` is cleared, so that it is not taken for their result.
   * @template Row
   * @param {string} route
   * @param {Element} list
   * @param {AbortSignal} signal
   * @returns {Promise<ListPage<Row>>}
   */
  async read(route, list, signal) {
    try {
      return await getPage(route, signal);
    } catch (error) {
      if ([400, 403, 404].some((status) => hasStatus(error, status))) {
        update(list);
        this.show("", null);
      }
      throw error;
    }
  }

  #save() {
    const isSaved = String(history.state?.[this.#key] ?? "") === String(this.#cursors);
    if (!isSaved && pagePath() === this.#path)
      history.replaceState({ ...history.state, [this.#key]: this.#cursors }, "");
  }

  /**
   * @param {string} summary
   * @param {string | null | undefined} next
   */
  show(summary, next) {
    // Following a link to the page that is already open clears what was saved.
    this.#save();
    this.#next = next ?? "";
    if (this.#summary.textContent !== summary) this.#summary.textContent = summary;
    this.back.ariaDisabled = String(this.depth === 0);
    this.forward.ariaDisabled = String(!next);
    this.back.hidden = this.forward.hidden = this.depth === 0 && !next;
  }
}

/**
 * Describes a page of a list whose length is known, as in `51–100 of 121 rules`.
 * @param {number} skipped How many rows the earlier pages have.
 * @param {number} shown
 * @param {number} total
 * @param {string} noun
 */
export function pageSummary(skipped, shown, total, noun) {
  // Rows may have gone from the earlier pages since they were shown.
  const last = Math.min(skipped + shown, total);
  const range = shown > 0 && shown < total ? `${count(last - shown + 1)}–${count(last)} of ` : "";
  return range + countOf(total, noun);
}
