import { get, getPage, withQuery } from "../api.js";
import {
  badge,
  card,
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
import { asLocal, asPrefix, asUtc, filterInput, filterMenu } from "../filters.js";
import { zoneName } from "../format.js";
import { Pager } from "../pager.js";
import { poll } from "../poll.js";

/** @type {Api.LogEntry["event"][]} */
const EVENTS = [
  "session-down",
  "session-up",
  "attack-started",
  "attack-changed",
  "attack-ended",
  "added",
  "replaced",
  "enforced",
  "renewed",
  "deleted",
  "expired",
  "withdrawn",
  "refused",
  "invalid",
  "unenforced",
  "accepted",
  "applied",
  "restored",
  "omitted",
  "neighbor-cleared",
  "neighbor-disabled",
  "neighbor-enabled",
  "token-added",
  "token-deleted",
  "reloaded",
  "started",
];
export const SESSION_EVENTS = EVENTS.filter((event) => /^(session|neighbor)-/.test(event)).join(",");

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function logPage({ query, signal }) {
  const [rule, address, actor, since] = [
    filterInput(query, "rule", "id or match"),
    filterInput(query, "address", "address or prefix"),
    filterInput(query, "actor", "anybody"),
    filterInput(query, "since", "2h, 03:15 or a date"),
  ];
  since.value = asLocal(since.value);
  const event = filterMenu(query, "event", [
    ["", "Any"],
    [SESSION_EVENTS, "Any of a session"],
    ...EVENTS.map((it) => /** @type {[string, string]} */ ([it, it])),
  ]);
  // The URL holds the time in UTC, so that it means the same in another zone or on another day.
  const readFilters = () => ({
    ...Object.fromEntries([rule, event, actor].map((it) => [it.name, it.value.trim()])),
    address: address.value.trim(),
    since: asUtc(since.value.trim()) ?? since.value.trim(),
  });
  let filters = readFilters();

  const [list, errorBox] = [h("div"), h("div", { role: "alert" })];
  const pager = new Pager(["Newer", "Older"], () => reload());
  const reload = poll(signal, 3000, errorBox, async (signal) => {
    if (asUtc(filters.since) === null)
      throw new Error(`\`${filters.since}\` is not a time such as 03:15, 2030-01-31 03:15 or 2h`);
    /** @type {ListPage<Api.LogEntry>} */
    const { rows, next } = await getPage(
      withQuery("log", { ...filters, address: asPrefix(filters.address), limit: "50", before: pager.cursor }),
      signal,
    );
    update(list, rows.length ? logTable(rows) : empty("The log has no such entries."));
    const start = filters.since.endsWith("Z") ? `, since ${asLocal(filters.since)}` : "";
    pager.show(`Newest first${start}, in ${zoneName()} time`, next?.get("before"));
  });
  const search = () => {
    filters = readFilters();
    history.replaceState(null, "", withQuery("#/log", filters));
    update(list);
    pager.reset();
    pager.show("", null);
    reload();
  };
  event.addEventListener("change", search);
  const form = h(
    "form",
    { class: "filters", role: "search", submit: onSubmit(search) },
    field("Rule", rule),
    field("Address", address),
    field("Event", event),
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
 * @param {Record<string, string> | null} filters
 * @param {AbortSignal} signal
 */
export function latestEntries(filters, signal, title = "Latest in the log") {
  const [list, errorBox] = [h("div"), h("div")];
  poll(signal, 3000, errorBox, async (signal) => {
    /** @type {Api.LogEntry[]} */
    const entries = await get(withQuery("log", { ...filters, limit: "8" }), signal);
    update(list, entries.length ? logTable(entries) : empty("Nothing yet."));
  });
  return card(title, [errorBox, list], h("a", { href: withQuery("#/log", { ...filters }) }, "See all"));
}

/** @param {Api.LogEntry[]} entries */
export function logTable(entries) {
  const description = (/** @type {Api.LogEntry} */ { rule_id: id, rule, detail }) => [
    rule && (id ? ruleLink({ id, rule }) : ruleText(rule)),
    detail && (rule ? hint(logDetail(detail)) : logDetail(detail)),
  ];
  return table(entries, [
    ["Time", "short", ({ time }) => timeText(time)],
    ["Event", "badge", ({ event }) => badge(event)],
    ["What", "main", description],
    ["By", "short", ({ actor }) => untrustedText(actor)],
  ]);
}

/**
 * Renders an entry's detail, with an expiry in the same zone as the entry's own time.
 * @param {string} text
 */
export function logDetail(text) {
  const [, before, expiry, after = ""] = text.match(/^(.*?\buntil )(\d{4}-\d\d-\d\dT[\d:.]+Z)(.*)$/s) ?? [];
  // A comment is shown as it was written.
  if (!before || !expiry || before.includes("comment: ")) return untrustedText(text);
  return [untrustedText(before), timeText(expiry), untrustedText(after)];
}
