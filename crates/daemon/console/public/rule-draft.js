// Keeps what the user has changed in the rule editor, until it is saved, the tab closes or the user signs out.

export class Draft {
  #key;

  /** @param {string} name Tells the drafts of different users and rules apart. */
  constructor(name) {
    this.#key = `floodwall-draft ${name}`;
  }

  /** @returns {Record<string, string | boolean>} */
  load() {
    return JSON.parse(sessionStorage.getItem(this.#key) ?? "{}");
  }

  /**
   * Stores only the values that differ from `initial`, so that the others follow the rule if it changes meanwhile.
   * @param {Record<string, string | boolean>} values
   * @param {Record<string, string | boolean>} initial
   */
  save(values, initial) {
    const changed = Object.entries(values).filter(([name, value]) => value !== initial[name]);
    this.discard();
    try {
      if (changed.length > 0) sessionStorage.setItem(this.#key, JSON.stringify(Object.fromEntries(changed)));
    } catch {
      // A text that is too large for the browser's storage is also too large for the daemon, which says so.
    }
  }

  discard() {
    sessionStorage.removeItem(this.#key);
  }
}
