import { get, withQuery } from "../api.js";
import { badge, card, heading, hint, sessionBadge, table, untrustedText } from "../components.js";
import { h } from "../dom.js";
import { count, someOf } from "../format.js";
import { LongList } from "../long-list.js";
import { closedPage, howToConfigure } from "../page-parts.js";
import { poll, scanInterval } from "../poll.js";

/** A quota of 0 is not full, since it only means that the customer may have none. */
export const isFull = (/** @type {Api.CustomerQuota} */ { used, max }) => max > 0 && used >= max;

/** @param {string} name */
export const customerHref = (name) => withQuery("#/customers", { name });

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function customersPage({ identity, signal }) {
  if (identity.prefixes) return closedPage("Customers", "customers");
  const errorBox = h("div");
  /** @type {LongList<Api.Customer>} */
  const list = new LongList({
    label: "Find a customer",
    step: 50,
    searched: ({ name, prefixes, sessions }) => [name, ...prefixes, ...sessions.map((it) => it.address)],
    render: customerTable,
  });
  poll(signal, scanInterval(5000), errorBox, async (signal) => {
    /** @type {Api.Customer[]} */
    const customers = await get("customers", signal);
    const urgency = (/** @type {Api.Customer} */ { rules, blackholes }) =>
      2 * Number(isFull(rules) || isFull(blackholes)) + Math.sign(rules.refused + blackholes.refused);
    list.show(
      customers.toSorted((one, other) => urgency(other) - urgency(one)),
      setupText(),
    );
  });
  const body = h("div", { class: "labelled" }, card("Customers and quotas", list.element, list.search));
  return { title: "Customers", content: [heading("Customers"), errorBox, body] };
}

const setupText = () =>
  howToConfigure(
    "There are no customers. A customer may filter its own traffic, within quotas, through a session that " +
      "names it or a token from `floodwall token add NAME --customer acme`.",
    ["[[customer]]", 'name = "acme"', 'prefixes = ["198.51.100.0/24"]', "max-rules = 100"],
  );

/** @param {Api.Customer[]} customers */
function customerTable(customers) {
  const description = (/** @type {Api.Customer} */ { name, prefixes, allow_actions }) => [
    h("a", { href: customerHref(name) }, h("b", {}, untrustedText(name))),
    h("div", { class: "code untrusted" }, someOf(prefixes, 3)),
    hint(allow_actions.length ? `May ${allow_actions.join(", ")}` : "May ask for no action"),
  ];
  return table(customers, [
    ["Customer", "main", description],
    ["Sessions", "short", ({ sessions }) => sessionList(sessions, true)],
    ["Rules", "figure", ({ name, rules }) => quotaMeter(rules, rulesHref(name))],
    ["Blackholes", "figure", ({ name, blackholes }) => quotaMeter(blackholes, blackholesHref(name))],
  ]);
}

/** @param {string} customer */
export const rulesHref = (customer) => withQuery("#/rules", { customer });

/** @param {string} name */
export const blackholesHref = (name) => withQuery("#/blackholes", { find: `customer ${name}` });

/**
 * @param {Api.Customer["sessions"]} sessions
 * @param {boolean} withLinks
 */
export function sessionList(sessions, withLinks) {
  if (sessions.length === 0) return "none";
  return sessions.map(({ address, state }) => {
    const href = withLinks && `#/neighbors/${address}`;
    return h(
      "div",
      {},
      h(href ? "a" : "span", { class: "code untrusted", href }, address),
      " ",
      sessionBadge(state),
    );
  });
}

/**
 * @param {Api.CustomerQuota} quota
 * @param {string} href Where the things that it counts are listed.
 */
export function quotaMeter(quota, href) {
  const { used, max, refused } = quota;
  const meter = { class: isFull(quota) ? "warn" : "info", value: String(used), max: String(max) };
  return h(
    "div",
    { class: "quota" },
    max > 0 || used > 0 ? h("a", { href }, `${count(used)} of ${count(max)}`) : "none allowed",
    max > 0 && h("progress", { ...meter, "aria-hidden": "true" }),
    h(
      "div",
      {},
      isFull(quota) && [badge("full", "warn"), " "],
      refused > 0 && badge(`${count(refused)} refused`, "bad"),
    ),
  );
}
