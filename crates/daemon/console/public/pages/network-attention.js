// What needs attention among the fleet's members, the exporters, the customers and the blackholes.

import { errorMessage, get, hasStatus, withQuery } from "../api.js";
import { untrustedText } from "../components.js";
import { count, countOf, someOf } from "../format.js";
import { groupsBySize } from "../groups.js";
import { reasonText } from "../page-parts.js";
import { customerHref, isFull } from "./customers.js";
import { isSilent } from "./exporters.js";

/** @typedef {{tone: "bad" | "warn" | "info", href: string, text: string, detail?: Child}} Concern */

/** More than this many of one kind become one item, so that they do not bury the rest. */
const MAX_APART = 2;
/** With more blackholes than this, their prefixes are not fetched just to name a few. */
const MAX_NAMED_BLACKHOLES = 100;

/**
 * Checks one page's subject. If that fails, the list says so, rather than that all is well.
 * @template Answer
 * @param {string} page
 * @param {string} route
 * @param {AbortSignal} signal
 * @param {(answer: Answer) => Concern[]} judge
 * @returns {Promise<Concern[]>}
 */
const check = (page, route, signal, judge) =>
  get(route, signal).then(judge, (error) => {
    if (signal.aborted || hasStatus(error, 0)) throw error;
    const detail = reasonText(errorMessage(error));
    return [{ tone: "warn", href: `#/${page}`, text: `The ${page} could not be checked`, detail }];
  });

/**
 * Checks the members and the customers. Each request makes the daemon read every rule.
 * @param {Api.Identity} identity
 * @param {AbortSignal} signal
 */
export async function memberAndQuotaConcerns({ prefixes, customer }, signal) {
  const found = await Promise.all([
    prefixes ? [] : check("fleet", "fleet/members", signal, members),
    prefixes && !customer ? [] : check("customers", "customers", signal, customer ? ownQuotas : customers),
  ]);
  return found.flat();
}

/**
 * Checks the exporters and the blackholes, if the status gives cause to.
 * @param {Api.Status} status
 * @param {AbortSignal} signal
 */
export async function statusConcerns({ flows_problem: problem, blackholes: inForce }, signal) {
  const found = await Promise.all([
    problem
      ? check("exporters", "flows", signal, (flows) =>
          exporters(/** @type {Api.FlowStatus} */ (flows), problem),
        )
      : [],
    inForce === undefined || (inForce > 0 && inForce <= MAX_NAMED_BLACKHOLES)
      ? check("blackholes", "blackholes", signal, blackholes)
      : blackholesInForce(inForce, []),
  ]);
  return found.flat();
}

/**
 * Returns an item for each of a few things, or one for them all.
 * @template {{name: string}} Thing
 * @param {Thing[]} things
 * @param {(thing: Thing) => Concern} one
 * @param {string} href
 * @param {string} many What follows their number.
 * @returns {Concern[]}
 */
function oneOrMany(things, one, href, many) {
  const apart = things.map(one);
  if (!apart[0] || things.length <= MAX_APART) return apart;
  const detail = untrustedText(
    someOf(
      things.map(({ name }) => name),
      4,
    ),
  );
  return [{ tone: apart[0].tone, href, text: `${count(things.length)} ${many}`, detail }];
}

/**
 * The tone of each state but `current`, and the words for one member and for several.
 * @type {Record<string, [Concern["tone"], string, string]>}
 */
const MEMBER_STATES = {
  loading: ["info", "is being read", "are being read"],
  slow: ["warn", "is slow", "are slow"],
  unreachable: ["bad", "is unreachable", "are unreachable"],
  refused: ["bad", "refuses the token", "refuse their tokens"],
  outdated: ["warn", "is too old to report its rules", "are too old to report their rules"],
};

/** @param {Api.Member[]} all */
function members(all) {
  const notCurrent = groupsBySize(all, ({ state }) => state).flatMap(([state, group]) => {
    if (!MEMBER_STATES[state]) return [];
    const [tone, one, many] = MEMBER_STATES[state];
    const href = withQuery("#/fleet", { find: state });
    return oneOrMany(
      group,
      (it) => ({ tone, href, text: `Member ${it.name} ${one}`, detail: reasonText(it.reason) }),
      href,
      `members ${many}`,
    );
  });
  const lacking = oneOrMany(
    all.filter(({ missing }) => missing),
    ({ name, missing }) => ({
      tone: "bad",
      href: "#/fleet?missing=true",
      text: `Member ${name} lacks ${countOf(missing ?? 0, "rule")}`,
    }),
    "#/fleet?missing=true",
    "members lack rules",
  );
  return [...lacking, ...notCurrent];
}

/**
 * @param {Api.FlowStatus} flows
 * @param {string} problem The status's own, which may be of no exporter.
 * @returns {Concern[]}
 */
function exporters(flows, problem) {
  const href = "#/exporters";
  const faulty = flows.exporters
    .filter((it) => it.problem)
    .map((it) => ({ ...it, name: it.name ?? it.address }));
  if (faulty.length === 0)
    return [{ tone: "warn", href, text: "Flow exports are being lost", detail: reasonText(problem) }];
  return groupsBySize(faulty, (it) => (isSilent(it) ? "silent" : "faulty")).flatMap(([state, group]) =>
    oneOrMany(
      group,
      ({ name, problem }) => ({
        tone: "bad",
        href,
        text: `Exporter ${name} is ${state}`,
        detail: reasonText(problem),
      }),
      href,
      `exporters are ${state}`,
    ),
  );
}

/**
 * Describes the quotas of a customer that are full.
 * @param {Api.Customer} customer
 */
function fullQuotas({ rules, blackholes }) {
  const describe = (/** @type {Api.CustomerQuota} */ quota, /** @type {string} */ noun) =>
    isFull(quota) ? [`${count(quota.used)} of ${countOf(quota.max, noun)}`] : [];
  return [...describe(rules, "rule"), ...describe(blackholes, "blackhole")].join(", and ");
}

/** @param {Api.Customer[]} all */
const customers = (all) =>
  oneOrMany(
    all.filter(fullQuotas),
    (it) => ({
      tone: "warn",
      href: customerHref(it.name),
      text: `Customer ${it.name} is at a quota`,
      detail: `It has ${fullQuotas(it)}, and more are refused.`,
    }),
    "#/customers",
    "customers are at a quota",
  );

/**
 * @param {Api.Customer[]} own
 * @returns {Concern[]}
 */
const ownQuotas = (own) =>
  own.filter(fullQuotas).map((it) => ({
    tone: "warn",
    href: "#/customers",
    text: "You are at a quota",
    detail: `You have ${fullQuotas(it)}, and more are refused.`,
  }));

/** @param {Api.Blackhole[]} all */
function blackholes(all) {
  const inForce = all.filter(({ state }) => state !== "refused").map(({ prefix }) => prefix);
  return blackholesInForce(inForce.length, inForce);
}

/**
 * @param {number} number
 * @param {string[]} prefixes
 * @returns {Concern[]}
 */
function blackholesInForce(number, prefixes) {
  const text = `${countOf(number, "blackhole")} ${number === 1 ? "is" : "are"} in force`;
  return number
    ? [{ tone: "warn", href: "#/blackholes", text, detail: untrustedText(someOf(prefixes, 3)) }]
    : [];
}
