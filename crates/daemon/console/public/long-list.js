// A list that the daemon returns whole, and that the browser searches and shows in parts.

import { overlapTest } from "./addresses.js";
import { withQuery } from "./api.js";
import { codeInput, empty } from "./components.js";
import { h, update } from "./dom.js";
import { count } from "./format.js";

/** A list with no more rows than this needs no search. */
const FEW = 8;

/** @template Row */
export class LongList {
  /** @type {Row[]} */
  #rows = [];
  element = h("div");
  #shown;
  #options;

  /**
   * @param {object} options
   * @param {string} options.label The name of the search field.
   * @param {number} options.step How many rows are shown at first, and added by each press of the button.
   * @param {(row: Row) => (string | null)[]} options.searched The texts and prefixes in which a search looks.
   * @param {(rows: Row[]) => Child} options.render
   */
  constructor(options) {
    this.#options = options;
    this.#shown = options.step;
    const [page = "", query] = location.hash.split("?");
    const input = () => {
      // The search is kept in the URL, so that it is still there after going back.
      const others = Object.fromEntries(new URLSearchParams(location.hash.split("?")[1]));
      history.replaceState(history.state, "", withQuery(page, { ...others, find: this.search.value.trim() }));
      this.#shown = options.step;
      this.#draw();
    };
    const value = new URLSearchParams(query).get("find");
    const names = { "aria-label": options.label, placeholder: options.label };
    this.search = codeInput({ type: "search", ...names, value, hidden: true, input });
  }

  /**
   * @param {Row[]} rows
   * @param {Child} whenEmpty What to show if there are none.
   */
  show(rows, whenEmpty) {
    this.#rows = rows;
    if (rows.length > FEW || this.search.value) this.search.hidden = false;
    if (rows.length) this.#draw();
    else update(this.element, whenEmpty);
  }

  #draw() {
    if (this.#rows.length === 0) return;
    const { searched, render, step } = this.#options;
    const wanted = this.search.value.trim().toLowerCase();
    const overlaps = overlapTest(wanted);
    const fits = (/** @type {string | null} */ text) =>
      text && (overlaps?.(text) || text.toLowerCase().includes(wanted));
    const found = this.#rows.filter((row) => searched(row).some(fits));
    const click = () => {
      this.#shown += step;
      this.#draw();
    };
    const more = h(
      "div",
      { class: "pager below" },
      h("span", {}, `${count(this.#shown)} of ${count(found.length)}`),
      h("button", { type: "button", click }, "Show more"),
    );
    update(
      this.element,
      found.length ? render(found.slice(0, this.#shown)) : empty("Nothing fits this search."),
      found.length > this.#shown && more,
    );
  }
}
