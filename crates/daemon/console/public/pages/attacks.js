// The list of attacks, past ones too.

import { withQuery } from "../api.js";
import { getSurroundings } from "../attacks/situation.js";
import { attackTable } from "../attacks/table.js";
import { empty, field, heading } from "../components.js";
import { h, onSubmit, update } from "../dom.js";
import { asPrefix, filterInput, filterMenu } from "../filters.js";
import { zoneName } from "../format.js";
import { Pager } from "../pager.js";
import { poll } from "../poll.js";

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function attacksPage({ identity, query, signal }) {
  const [address, group] = [
    filterInput(query, "address", "address or prefix"),
    filterInput(query, "group", "any"),
  ];
  const state = filterMenu(query, "under_way", [
    ["", "Any"],
    ["true", "Under way"],
  ]);
  const since = filterMenu(query, "since", [
    ["", "Any time"],
    ["1h", "The last hour"],
    ["1d", "The last day"],
    ["7d", "The last 7 days"],
    ["30d", "The last 30 days"],
  ]);
  const readFilters = () =>
    Object.fromEntries([address, state, since, group].map((it) => [it.name, it.value.trim()]));
  let filters = readFilters();

  const [list, errorBox] = [h("div"), h("div", { role: "alert" })];
  const pager = new Pager(["Newer", "Older"], () => reload());
  const reload = poll(signal, 3000, errorBox, async (signal) => {
    const route = withQuery("attacks", {
      ...filters,
      address: asPrefix(filters.address ?? ""),
      limit: "50",
      before: pager.cursor,
    });
    /** @type {ListPage<Api.Attack>} */
    const { rows, next } = await pager.read(route, list, signal);
    const { status, blackholes } = await getSurroundings(signal);
    const isFiltered = pager.depth > 0 || Object.values(filters).some(Boolean);
    const none = [
      isFiltered ? "No attack fits these filters." : "No attack has been recorded.",
      status.detect?.length === 0 && " Nothing is watching for them: this daemon has no [[detect]] group.",
    ];
    update(list, rows.length ? attackTable(rows, blackholes) : empty(none));
    pager.show(`Newest first, in ${zoneName()} time`, next?.get("before"));
  });
  const search = () => {
    filters = readFilters();
    history.replaceState(null, "", withQuery("#/attacks", filters));
    update(list);
    pager.reset();
    reload();
  };
  for (const menu of [state, since]) menu.addEventListener("input", search);
  const form = h(
    "form",
    { class: "filters", role: "search", submit: onSubmit(search) },
    field("Victim", address),
    field("State", state),
    field("When", since),
    !identity.prefixes && field("Group", group),
    h("button", { type: "submit" }, "Search"),
  );
  return {
    title: "Attacks",
    content: [heading("Attacks"), form, errorBox, h("div", { class: "card" }, pager.element, list)],
  };
}
