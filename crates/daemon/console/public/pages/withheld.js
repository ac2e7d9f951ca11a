// The cards that say which rules a neighbour lacks, why, and what that does to traffic.

import { get, getPage, hasStatus, withQuery } from "../api.js";
import { card, empty, findingList, hint, ruleLink, table } from "../components.js";
import { h, update } from "../dom.js";
import { count } from "../format.js";
import { reasonText } from "../page-parts.js";
import { Pager, pageSummary } from "../pager.js";
import { poll } from "../poll.js";

const PAGE_SIZE = 50;
/** Long, because each request makes the daemon go through all the rules. */
const INTERVAL_MS = 10_000;
/** The states of a rule's best path, which is the one that a neighbour would be sent. */
const BEST_STATES = "active,observed,unenforced";

/**
 * @param {string} address
 * @param {AbortSignal} signal
 * @returns The cards, and a function that reloads them if the neighbour's session has changed.
 */
export function withheldCards(address, signal) {
  const [list, reasons, effect] = [h("div"), h("div"), h("div")];
  const pager = new Pager(["Previous", "Next"], () => reloadList());
  const reasonCard = card("Why it lacks rules", reasons);
  const effectCard = card("Traffic that it treats differently", effect);
  const listCard = card("Withheld from it", [pager.element, list]);
  const cards = [reasonCard, listCard, effectCard];
  for (const each of cards) each.hidden = true;
  // The page itself says if there is no such neighbour.
  const unlessUnknown = (/** @type {unknown} */ error) =>
    hasStatus(error, 404) || hasStatus(error, 400) ? null : Promise.reject(error);

  const [listError, checkError] = [h("div"), h("div")];
  const reloadList = poll(signal, INTERVAL_MS, listError, async (signal) => {
    const query = {
      withheld_from: address,
      state: BEST_STATES,
      limit: String(PAGE_SIZE),
      after: pager.cursor,
    };
    /** @type {ListPage<Api.Rule> | null} */
    const page = await getPage(withQuery("rules", query), signal).catch(unlessUnknown);
    listCard.hidden = !page?.total;
    if (!page) return;
    const { rows, total, next } = page;
    update(
      list,
      rows.length
        ? table(rows, [["Rule", "main", (rule) => [ruleLink(rule), hint(reasonText(rule.reason))]]])
        : empty("The rules of this page have gone."),
    );
    const range = pageSummary(pager.depth * PAGE_SIZE, rows.length, total, "rule");
    pager.show(`${range}, with any that its export policy rejects`, next?.get("after"));
  });
  const reloadCheck = poll(signal, INTERVAL_MS, checkError, async (signal) => {
    /** @type {Api.NeighborDetail | null} */
    const neighbor = await get(`neighbors/${address}?limit=0`, signal).catch(unlessUnknown);
    const checked = neighbor?.lost_intent;
    const lacking = (checked?.delivery ?? []).filter(
      ({ state, cause }) => (state === "withheld" || state === "not-sent") && cause !== "source",
    );
    const hasFindings = checked && checked.findings.length + checked.unfinished.length > 0;
    reasonCard.hidden = lacking.length === 0;
    effectCard.hidden = lacking.length === 0 && !hasFindings;
    update(
      reasons,
      table(lacking, [
        ["Reason", "main", ({ reason }) => reasonText(reason)],
        ["Rules", "number", ({ rules }) => count(rules)],
      ]),
    );
    update(
      effect,
      hasFindings ? h("div", { class: "body" }, findingList(checked)) : empty("None was found."),
    );
  });

  /** @type {boolean | undefined} */
  let wasUp;
  const follow = (/** @type {Api.Neighbor} */ { state }) => {
    const isUp = state === "established";
    if (wasUp === !isUp) for (const reload of [reloadList, reloadCheck]) reload();
    wasUp = isUp;
  };
  return { cards: [listError, checkError, cards], follow };
}
