import { get, getPage, withQuery } from "../api.js";
import { badge, card, definitionList, empty, heading, hint, ruleLink, table } from "../components.js";
import { h, update } from "../dom.js";
import { count } from "../format.js";
import { closedPage, reasonText } from "../page-parts.js";
import { poll, scanInterval } from "../poll.js";
import { holdersOf } from "./blackhole-text.js";
import { blackholesHref, customersPage, quotaMeter, rulesHref, sessionList } from "./customers.js";
import { logTable } from "./log.js";

const SHOWN = 10;
const REFUSED = "refused,invalid";

/**
 * Shows the customer that the token acts for or that the URL names, or else the list of customers.
 * @param {PageContext} context
 * @returns {Page}
 */
export function customerOrListPage(context) {
  const name = context.query.get("name") ?? context.identity.customer;
  return name ? customerPage(name, context) : customersPage(context);
}

/**
 * @param {string} name
 * @param {PageContext} context
 * @returns {Page}
 */
function customerPage(name, { identity, signal }) {
  if (identity.prefixes && name !== identity.customer) return closedPage("Customers", "other customers");
  const [body, errorBox] = [h("div", { class: "stack" }), h("div")];
  poll(signal, scanInterval(5000), errorBox, async (signal) => {
    /** @type {Api.Customer[]} */
    const customers = await get("customers", signal);
    const customer = customers.find((it) => it.name === name);
    if (!customer) return update(body, empty("There is no customer with this name."));
    const limit = String(SHOWN);
    /** @type {[{rows: Api.Rule[], total: number}, Api.Blackhole[], Api.LogEntry[]]} */
    const [rules, blackholes, entries] = await Promise.all([
      getPage(withQuery("rules", { customer: name, state: REFUSED, limit }), signal),
      customer.blackholes.refused ? get("blackholes?all=true", signal) : [],
      get(withQuery("log", { customer: name, event: "refused", limit }), signal),
    ]);
    update(
      body,
      h(
        "div",
        { class: "columns" },
        card("Rights", rights(customer, identity)),
        card("Quotas", quotas(customer, identity)),
      ),
      card("Refused rules", refusedRules(name, rules)),
      customer.blackholes.refused > 0 && card("Refused blackholes", refusedBlackholes(name, blackholes)),
      card("Latest refusals in the log", entries.length ? logTable(entries) : empty("None.")),
    );
  });
  const title = `Customer ${name}`;
  return { title, content: [heading(title), errorBox, body] };
}

/**
 * @param {Api.Customer} customer
 * @param {Api.Identity} identity
 */
const rights = ({ prefixes, allow_actions, sessions }, identity) =>
  definitionList([
    ["Prefixes", h("code", {}, prefixes.join(", "))],
    ["Actions", allow_actions.join(", ") || "none"],
    ["Sessions", sessionList(sessions, !identity.prefixes)],
  ]);

/**
 * @param {Api.Customer} customer
 * @param {Api.Identity} identity
 */
const quotas = ({ name, rules, blackholes }, identity) =>
  definitionList([
    ["Rules", quotaMeter(rules, rulesHref(name))],
    ["Blackholes", quotaMeter(blackholes, identity.prefixes ? "#/blackholes" : blackholesHref(name))],
  ]);

/**
 * @param {string} customer
 * @param {{rows: Api.Rule[], total: number}} page
 */
function refusedRules(customer, { rows, total }) {
  if (rows.length === 0) return empty("None of the rules that are held is refused.");
  const href = withQuery("#/rules", { customer, state: REFUSED });
  return [
    table(rows, [
      ["State", "badge", ({ state }) => badge(state)],
      ["Rule", "main", (rule) => [ruleLink(rule), hint(reasonText(rule.reason))]],
      ["Origin", "short", ({ from }) => from],
    ]),
    total > SHOWN && empty(h("a", { href }, `See all ${count(total)}`)),
  ];
}

/**
 * @param {string} name
 * @param {Api.Blackhole[]} blackholes
 */
function refusedBlackholes(name, blackholes) {
  const rows = blackholes.flatMap((blackhole) => {
    const holds = holdersOf(blackhole).filter(({ customer }) => customer === name);
    const reason = holds.every(({ refused }) => refused) && holds[0]?.refused;
    return reason ? [{ prefix: blackhole.prefix, reason }] : [];
  });
  return [
    table(rows.slice(0, SHOWN), [
      [
        "Prefix",
        "main",
        ({ prefix, reason }) => [h("code", { class: "untrusted" }, prefix), hint(reasonText(reason))],
      ],
    ]),
    rows.length > SHOWN &&
      empty(h("a", { href: blackholesHref(name) }, `And ${count(rows.length - SHOWN)} more`)),
  ];
}
