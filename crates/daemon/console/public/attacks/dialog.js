// What the dialogs of the actions on an attack share.

import { errorMessage, hasStatus } from "../api.js";
import { field, note, select } from "../components.js";
import { countOf } from "../format.js";
import { DEFAULT_LIFETIME, LIFETIMES } from "../lifetimes.js";
import { notify, notifyWarnings } from "../notices.js";

/** A browser opens six connections, and the page's polls need some of them. */
const AT_A_TIME = 4;

/** Returns a field for the lifetime. It ends at a day, as nothing else would end what it is for. */
export function lifetimeField() {
  const choices = select(
    "for",
    LIFETIMES.filter(([value]) => value !== "7d"),
    DEFAULT_LIFETIME,
  );
  return { element: field("Expires after", choices), value: () => choices.value };
}

/**
 * Renders the warnings of dry runs, but for those that give the expiry, which is yet to be chosen.
 * @param {string[]} warnings
 */
export const warningNotes = (warnings) =>
  [...new Set(warnings)].filter((text) => !text.includes("now ends at")).map((text) => note("warn", text));

/**
 * Makes a request for each item, and returns each one's result or error. Once the daemon has not answered,
 * the rest are not sent.
 * @template Item, Result
 * @param {Item[]} items
 * @param {(item: Item) => Promise<Result>} send
 * @returns {Promise<{item: Item, result?: Result, error?: unknown}[]>}
 */
export async function requestEach(items, send) {
  /** @type {{item: Item, result?: Result, error?: unknown}[]} */
  const outcomes = [];
  for (let at = 0; at < items.length; at += AT_A_TIME) {
    const isOffline = outcomes.some(({ error }) => hasStatus(error, 0));
    const attempt = (/** @type {Item} */ item) =>
      isOffline
        ? { item, error: "it was not sent, as the daemon had stopped answering" }
        : send(item).then(
            (result) => ({ item, result }),
            (error) => ({ item, error }),
          );
    outcomes.push(...(await Promise.all(items.slice(at, at + AT_A_TIME).map(attempt))));
  }
  return outcomes;
}

/**
 * Tells the user how a change of several rules went.
 * @param {string} verb Such as `added`.
 * @param {{item: {rule: string}, result?: {warnings: string[]}, error?: unknown}[]} outcomes
 */
export function reportOutcomes(verb, outcomes) {
  const failed = outcomes.filter(({ result }) => !result);
  const [first] = failed;
  const warnings = new Set(outcomes.flatMap(({ result }) => result?.warnings ?? []));
  notifyWarnings([...warnings].slice(0, 2));
  if (!first) return notify("good", `${verb} ${countOf(outcomes.length, "rule")}`);
  const done = `${verb} only ${outcomes.length - failed.length} of ${countOf(outcomes.length, "rule")}`;
  const which = failed.length > 1 ? "The first that failed" : "The one that failed";
  notify("bad", `${done}. ${which} is \`${first.item.rule}\`: ${errorMessage(first.error)}`);
}
