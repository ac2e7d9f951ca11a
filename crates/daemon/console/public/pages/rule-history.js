// The card with a rule's history.

import { getPage, withQuery } from "../api.js";
import { badge, card, empty, hint, ruleText, table, timeText, untrustedText } from "../components.js";
import { h, update } from "../dom.js";
import { zoneName } from "../format.js";
import { Pager } from "../pager.js";
import { poll } from "../poll.js";
import { logDetail } from "./log.js";

/** The events after which there is no rule, if nobody else has it. */
const LAST_EVENTS = ["deleted", "expired", "withdrawn", "refused"];

/**
 * @param {string} id
 * @param {AbortSignal} signal
 * @returns The card, and a function that is told whether the rule exists and reloads it.
 */
export function historyCard(id, signal) {
  const [list, errorBox] = [h("div"), h("div")];
  let exists = true;
  const pager = new Pager(["Newer", "Older"], () => reload());
  const reload = poll(signal, 5000, errorBox, async (signal) => {
    /** @type {ListPage<Api.HistoryEntry>} */
    const { rows, next } = await getPage(
      withQuery(`rules/${id}/history`, { limit: "50", before: pager.cursor }),
      signal,
    );
    const lacksEnd = !exists && !pager.depth && rows[0] && !LAST_EVENTS.includes(rows[0].event);
    update(
      list,
      lacksEnd && empty("How the rule ended is not recorded. A restart ends a neighbour's rules."),
      rows.length ? historyTable(rows) : empty("Nothing is recorded of this rule."),
    );
    pager.show(`Newest first, in ${zoneName()} time`, next?.get("before"));
  });
  const follow = (/** @type {boolean} */ doesExist) => {
    exists = doesExist;
    reload();
  };
  return { element: card("History", [errorBox, pager.element, list]), follow };
}

/** @param {Api.HistoryEntry[]} entries */
function historyTable(entries) {
  const description = (/** @type {Api.HistoryEntry} */ { time, rule, detail }) => [
    rule ? ruleText(rule) : "Recorded without its actions, as bulk changes and renewals are.",
    detail && hint(logDetail(detail)),
    !time && hint("This is the rule as it is now. The log left this change out, or no longer has it."),
  ];
  return table(entries, [
    ["Time", "short", ({ time }) => (time ? timeText(time) : "Not recorded")],
    ["Event", "badge", ({ event }) => badge(event)],
    ["What", "main", description],
    ["By", "short", ({ actor }) => untrustedText(actor)],
  ]);
}
