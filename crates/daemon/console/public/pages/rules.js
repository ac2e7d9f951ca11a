import { get, getPage, hasStatus, withQuery } from "../api.js";
import {
  badge,
  codeInput,
  empty,
  field,
  heading,
  hint,
  ruleLink,
  select,
  table,
  untrustedText,
} from "../components.js";
import { h, onSubmit, update } from "../dom.js";
import { count, countOf, duration, secondsUntil } from "../format.js";
import { Pager } from "../pager.js";
import { debounce, poll } from "../poll.js";

const PAGE_SIZE = 50;
const STATES = ["active", "observed", "unenforced", "invalid", "refused", "backup"];

/**
 * Turns the first octets of an IPv4 address into a prefix, so that the list narrows as the user types.
 * @param {string} text
 */
function asPrefix(text) {
  if (!/^\d{1,3}(\.\d{1,3}){0,2}\.?$/.test(text)) return text;
  const octets = text.split(".").filter(Boolean);
  return `${[...octets, "0", "0", "0"].slice(0, 4).join(".")}/${8 * octets.length}`;
}

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function rulesPage({ identity, query, signal }) {
  /**
   * Returns a filter's menu. A value from the URL is added to the choices if it is not among them.
   * @param {string} name
   * @param {[string, string][]} choices
   */
  const filter = (name, choices) => {
    const chosen = query.get(name) ?? "";
    return select(
      name,
      choices.some(([value]) => value === chosen) ? choices : [...choices, [chosen, chosen]],
      chosen,
    );
  };
  const address = codeInput({
    type: "search",
    name: "address",
    placeholder: "address or prefix",
    value: query.get("address"),
  });
  const state = filter("state", [
    ["", "Any"],
    ...STATES.map((it) => /** @type {[string, string]} */ ([it, it])),
  ]);
  const from = filter("from", [
    ["", "Any"],
    ["local", "local"],
  ]);
  const expiry = filter("expires_within", [
    ["", "Any"],
    ["10m", "Within 10 min"],
    ["1h", "Within 1 h"],
    ["1d", "Within 1 d"],
  ]);
  const order = filter("order", [
    ["", "Precedence"],
    ["packets", "Most packets"],
  ]);
  // A customer's page links here, and the menu is shown only then.
  const customer = filter("customer", [["", "Any"]]);
  const filters = () =>
    Object.fromEntries(
      [address, state, from, customer, expiry, order].map((it) => [it.name, it.value.trim()]),
    );

  const [list, errorBox] = [h("div"), h("div", { role: "alert" })];
  const pager = new Pager(["Previous", "Next"], () => reload());
  const reload = poll(signal, 3000, errorBox, async (signal) => {
    const route = withQuery("rules", {
      ...filters(),
      address: asPrefix(address.value.trim()),
      limit: String(PAGE_SIZE),
      after: pager.cursor,
    });
    /** @type {Awaited<ReturnType<typeof getPage<Api.Rule>>>} */
    const { rows, total, next } = await getPage(route, signal).catch((error) => {
      // The previous list is cleared, so that it is not taken for the result of an invalid search.
      if (hasStatus(error, 400)) {
        update(list);
        pager.show("", null);
      }
      throw error;
    });
    const isFiltered = [address, state, from, customer, expiry].some((it) => it.value.trim());
    const none = isFiltered || pager.depth ? "No rule here fits these filters." : "There are no rules yet.";
    update(list, rows.length ? ruleTable(rows) : empty(none));
    const [first, shown] = [pager.depth * PAGE_SIZE + 1, new Set(rows.map(({ id }) => id)).size];
    const range = shown > 0 && shown < total ? `${count(first)}–${count(first + shown - 1)} of ` : "";
    pager.show(range + countOf(total, "rule"), next?.get("after"));
  });
  const search = () => {
    if (signal.aborted) return;
    history.replaceState(null, "", withQuery("#/rules", filters()));
    pager.reset();
    reload();
  };
  if (!identity.prefixes) {
    poll(signal, 60_000, h("div"), async (signal) => {
      const known = [...from.options].map(({ value }) => value);
      for (const { address } of /** @type {Api.Neighbor[]} */ (await get("neighbors", signal))) {
        if (!known.includes(address)) from.append(h("option", {}, address));
      }
    });
  }

  const form = h(
    "form",
    { class: "filters", role: "search", input: debounce(search), submit: onSubmit(search) },
    field("Address", address),
    field("State", state),
    field("Origin", from),
    customer.value && field("Customer", customer),
    field("Expires", expiry),
    field("Order", order),
  );
  const add = !identity.read_only && h("a", { class: "button primary", href: "#/add" }, "Add a rule");
  return {
    title: "Rules",
    content: [heading("Rules", add), form, errorBox, h("div", { class: "card" }, pager.element, list)],
  };
}

/** @param {Api.Rule[]} rules */
function ruleTable(rules) {
  const remark = (/** @type {string | null} */ text) => text && hint(untrustedText(text));
  return table(rules, [
    ["State", "badge", (rule) => badge(rule.state)],
    ["Rule", "main", (rule) => [ruleLink(rule), remark(rule.reason), remark(rule.comment)]],
    ["Origin", "short", (rule) => rule.from],
    ["Expires", "short", (rule) => rule.expires && `in ${duration(secondsUntil(rule.expires))}`],
    ["Packets", "number", (rule) => count(rule.packets)],
  ]);
}
