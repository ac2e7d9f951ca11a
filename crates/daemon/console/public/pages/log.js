import { get, getPage, withQuery } from "../api.js";
import { h, instead, update } from "../dom.js";
import { live } from "../live.js";
import { Pager } from "../pager.js";
import {
  aside,
  badge,
  card,
  codeInput,
  empty,
  field,
  heading,
  quoted,
  ruleLink,
  ruleText,
  table,
  timeText,
} from "../parts.js";

/**
 * @param {Visit} visit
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
  const typed = () => Object.fromEntries([rule, actor, since].map((it) => [it.name, it.value.trim()]));
  let filters = typed();

  const [list, fault] = [h("div"), h("div", { role: "alert" })];
  const pager = new Pager(["Newer", "Older"], () => reload());
  const reload = live(signal, 3000, fault, async (signal) => {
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
    filters = typed();
    history.replaceState(null, "", withQuery("#/log", filters));
    update(list);
    pager.reset();
    reload();
  };
  const form = h(
    "form",
    { class: "filters", role: "search", submit: instead(search) },
    field("Rule", rule),
    field("By", actor),
    field("Since", since),
    h("button", { type: "submit" }, "Search"),
  );
  return {
    title: "Audit log",
    content: [heading("Audit log"), form, fault, h("div", { class: "card" }, pager.element, list)],
  };
}

/**
 * The latest entries, kept up to date.
 * @param {string | null} actor Whose entries, if not everybody's.
 * @param {AbortSignal} signal
 */
export function latestEntries(actor, signal) {
  const [list, fault] = [h("div"), h("div")];
  live(signal, 3000, fault, async (signal) => {
    /** @type {Api.LogEntry[]} */
    const entries = await get(withQuery("log", { actor, limit: "8" }), signal);
    update(list, entries.length ? logTable(entries, true) : empty("Nothing yet."));
  });
  return card("Latest in the log", [fault, list], h("a", { href: withQuery("#/log", { actor }) }, "See all"));
}

/**
 * @param {Api.LogEntry[]} entries
 * @param {boolean} linked Whether each rule leads to its page.
 */
export function logTable(entries, linked) {
  const subject = (/** @type {Api.LogEntry} */ { rule_id: id, rule, detail }) => [
    rule && (linked && id ? ruleLink({ id, rule }) : ruleText(rule)),
    detail && (rule ? aside(quoted(detail)) : quoted(detail)),
  ];
  return table(entries, [
    ["Time", "short", ({ time }) => timeText(time)],
    ["Event", "badge", ({ event }) => badge(event)],
    ["What", "main", subject],
    ["By", "short", ({ actor }) => quoted(actor)],
  ]);
}
