import { get, getPage, withQuery } from "../api.js";
import {
  badge,
  card,
  codeInput,
  empty,
  field,
  heading,
  hint,
  ruleLink,
  ruleText,
  table,
  timeText,
  untrustedText,
} from "../components.js";
import { h, onSubmit, update } from "../dom.js";
import { Pager } from "../pager.js";
import { poll } from "../poll.js";

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function logPage({ query, signal }) {
  const input = (/** @type {string} */ name, /** @type {string} */ placeholder) =>
    codeInput({ type: "search", name, placeholder, value: query.get(name) });
  const [rule, actor, since] = [
    input("rule", "id or match"),
    input("actor", "anybody"),
    input("since", "2h, or a date"),
  ];
  const readFilters = () => Object.fromEntries([rule, actor, since].map((it) => [it.name, it.value.trim()]));
  let filters = readFilters();

  const [list, errorBox] = [h("div"), h("div", { role: "alert" })];
  const pager = new Pager(["Newer", "Older"], () => reload());
  const reload = poll(signal, 3000, errorBox, async (signal) => {
    /** @type {Awaited<ReturnType<typeof getPage<Api.LogEntry>>>} */
    const { rows, next } = await getPage(
      withQuery("log", { ...filters, limit: "50", before: pager.cursor }),
      signal,
    );
    update(list, rows.length ? logTable(rows, true) : empty("The log has no such entries."));
    pager.show(
      `Newest first, in ${Intl.DateTimeFormat().resolvedOptions().timeZone} time`,
      next?.get("before"),
    );
  });
  const search = () => {
    filters = readFilters();
    history.replaceState(null, "", withQuery("#/log", filters));
    update(list);
    pager.reset();
    reload();
  };
  const form = h(
    "form",
    { class: "filters", role: "search", submit: onSubmit(search) },
    field("Rule", rule),
    field("By", actor),
    field("Since", since),
    h("button", { type: "submit" }, "Search"),
  );
  return {
    title: "Audit log",
    content: [heading("Audit log"), form, errorBox, h("div", { class: "card" }, pager.element, list)],
  };
}

/**
 * Returns a card with the latest log entries, which refreshes itself.
 * @param {string | null} actor If given, only this actor's entries are shown.
 * @param {AbortSignal} signal
 */
export function latestEntries(actor, signal) {
  const [list, errorBox] = [h("div"), h("div")];
  poll(signal, 3000, errorBox, async (signal) => {
    /** @type {Api.LogEntry[]} */
    const entries = await get(withQuery("log", { actor, limit: "8" }), signal);
    update(list, entries.length ? logTable(entries, true) : empty("Nothing yet."));
  });
  return card(
    "Latest in the log",
    [errorBox, list],
    h("a", { href: withQuery("#/log", { actor }) }, "See all"),
  );
}

/**
 * @param {Api.LogEntry[]} entries
 * @param {boolean} withLinks Whether each rule links to its page.
 */
export function logTable(entries, withLinks) {
  const description = (/** @type {Api.LogEntry} */ { rule_id: id, rule, detail }) => [
    rule && (withLinks && id ? ruleLink({ id, rule }) : ruleText(rule)),
    detail && (rule ? hint(untrustedText(detail)) : untrustedText(detail)),
  ];
  return table(entries, [
    ["Time", "short", ({ time }) => timeText(time)],
    ["Event", "badge", ({ event }) => badge(event)],
    ["What", "main", description],
    ["By", "short", ({ actor }) => untrustedText(actor)],
  ]);
}
