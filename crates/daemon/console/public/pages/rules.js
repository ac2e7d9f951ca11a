import { get, withQuery } from "../api.js";
import { badge, empty, field, heading, hint, ruleLink, table, untrustedText } from "../components.js";
import { getHasCounters } from "../counting.js";
import { h, onSubmit, update } from "../dom.js";
import { asPrefix, filterInput, filterMenu } from "../filters.js";
import { count, duration, secondsUntil } from "../format.js";
import { Pager, pageSummary } from "../pager.js";
import { debounce, poll } from "../poll.js";

const PAGE_SIZE = 50;
const STATES = ["active", "observed", "unenforced", "invalid", "refused", "backup"];

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function rulesPage({ identity, query, signal }) {
  const address = filterInput(query, "address", "address or prefix");
  const noDst = filterMenu(query, "no_dst", [
    ["", "Included"],
    ["hide", "Left out"],
  ]);
  const noDstField = field("Rules with no dst", noDst);
  const state = filterMenu(query, "state", [
    ["", "Any"],
    ...STATES.map((it) => /** @type {[string, string]} */ ([it, it])),
  ]);
  const from = filterMenu(query, "from", [
    ["", "Any"],
    ["local", "local"],
  ]);
  const expiry = filterMenu(query, "expires_within", [
    ["", "Any"],
    ["10m", "Within 10 min"],
    ["1h", "Within 1 h"],
    ["1d", "Within 1 d"],
  ]);
  const order = filterMenu(query, "order", [
    ["", "Precedence"],
    ["packets", "Most packets"],
  ]);
  // A customer's page links here, and the menu is shown only then.
  const customer = filterMenu(query, "customer", [["", "Any"]]);
  const filters = () =>
    Object.fromEntries(
      [address, noDst, state, from, customer, expiry, order].map((it) => [it.name, it.value.trim()]),
    );

  const [list, errorBox] = [h("div"), h("div", { role: "alert" })];
  const pager = new Pager(["Previous", "Next"], () => reload());
  let isCounting = false;
  const reload = poll(signal, 3000, errorBox, async (signal) => {
    const { no_dst: hidesNoDst, address: typed = "", ...others } = filters();
    // A token with prefixes sees no rule that lacks a destination.
    noDstField.hidden = !typed || Boolean(identity.prefixes);
    const route = withQuery("rules", {
      ...others,
      address: asPrefix(typed),
      any_dst: typed && !hidesNoDst ? "true" : null,
      limit: String(PAGE_SIZE),
      after: pager.cursor,
    });
    isCounting ||= await getHasCounters(signal);
    /** @type {ListPage<Api.Rule>} */
    const { rows, total, next } = await pager.read(route, list, signal);
    const isFiltered = [address, state, from, customer, expiry].some((it) => it.value.trim());
    const none = isFiltered ? "No rule here fits these filters." : "There are no rules yet.";
    update(
      list,
      rows.length
        ? ruleTable(rows, Boolean(typed), isCounting)
        : empty(pager.depth ? "The rules of this page have gone." : none),
      typed &&
        identity.prefixes &&
        empty("Rules that are wider than your prefixes, or have no destination, may apply too."),
    );
    const shown = new Set(rows.map(({ id }) => id)).size;
    pager.show(pageSummary(pager.depth * PAGE_SIZE, shown, total, "rule"), next?.get("after"));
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
    noDstField,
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

/**
 * @param {Api.Rule[]} rules
 * @param {boolean} isByAddress Whether to say why a rule with no destination is listed.
 * @param {boolean} isCounting Whether the daemon counts packets at all.
 */
function ruleTable(rules, isByAddress, isCounting) {
  const everywhere = (/** @type {Api.Rule} */ { rule }) =>
    isByAddress &&
    !/(^| )(dst|nlri) /.test(rule) &&
    hint("It has no destination, so it applies to all of them.");
  // A rule that is not in the filter has no count, which is not a count of zero.
  const packets = (/** @type {Api.Rule} */ { state, packets }) =>
    isCounting && (state === "active" || state === "observed") && count(packets);
  const remark = (/** @type {string | null} */ text) => text && hint(untrustedText(text));
  return table(rules, [
    ["State", "badge", (rule) => badge(rule.state)],
    ["Rule", "main", (rule) => [ruleLink(rule), everywhere(rule), remark(rule.reason), remark(rule.comment)]],
    ["Origin", "short", (rule) => rule.from],
    ["Expires", "short", (rule) => rule.expires && `in ${duration(secondsUntil(rule.expires))}`],
    ["Packets", "number", packets],
  ]);
}
