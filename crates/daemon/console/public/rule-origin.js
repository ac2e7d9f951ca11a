// What the rule editor starts from: nothing, a rule to edit, or a rule that is gone. Also the links that lead there.

import { get, hasStatus, withQuery } from "./api.js";
import { h } from "./dom.js";
import { DEFAULT_LIFETIME } from "./lifetimes.js";

/**
 * @typedef {object} Origin
 * @property {string} text
 * @property {string} comment
 * @property {string} expiry A value of `for`, or `keep`.
 * @property {boolean} [force]
 * @property {boolean} [observe]
 * @property {string[]} [to] The only neighbours and groups that a rule which is gone was sent to.
 * @property {string} [goneId] The id of a rule that is added again.
 * @property {{id: string, hold: Api.Hold, isOwn: boolean, others: string[]}} [edited] The hold that is edited,
 *   whether the user could withdraw it, and the rule's other holders.
 */

/** How far back in a rule's history its last text and options are looked for. */
const LOG_ENTRIES = 1000;

/**
 * Whether a plain delete by this user removes the holder's hold, as an add replaces it.
 * @param {string} holder
 * @param {Api.Identity} identity
 */
export const isOwnHolder = (holder, identity) =>
  identity.prefixes ? /^(token|customer) /.test(holder) : /^(operator$|token )/.test(holder);

/**
 * Returns the hold that a change by this user starts from: their own, or else the best.
 * @param {Api.RuleDetail} rule
 * @param {Api.Identity} identity
 */
export const holdToChange = ({ holds }, identity) =>
  holds.find(({ holder }) => isOwnHolder(holder, identity)) ?? holds[0];

/**
 * @param {URLSearchParams} query
 * @returns {Origin}
 */
export const newRule = (query) => ({
  text: query.get("rule") ?? "",
  comment: query.get("comment") ?? "",
  expiry: query.get("for") === "never" ? "never" : DEFAULT_LIFETIME,
});

/** @param {Api.Rule} rule */
export const editLink = ({ id, expires }) =>
  h("a", { class: "button", href: withQuery("#/add", { edit: id }) }, expires ? "Edit or extend" : "Edit");

/**
 * @param {string} id
 * @param {PageContext} context
 * @returns {Promise<Origin>}
 */
export async function ruleToEdit(id, { identity, signal }) {
  /** @type {Api.RuleDetail} */
  const rule = await get(`rules/${encodeURIComponent(id)}`, signal).catch((error) => {
    throw hasStatus(error, 404) ? new Error("this rule is no longer held, so it cannot be edited") : error;
  });
  const hold = holdToChange(rule, identity);
  if (!hold) throw new Error("you do not hold this rule, so you cannot edit it");
  const isOwn = isOwnHolder(hold.holder, identity);
  const others = rule.holds.filter((it) => !isOwn || it !== hold).map(({ holder }) => holder);
  return {
    text: hold.exact_rule,
    comment: hold.comment ?? "",
    expiry: "keep",
    observe: hold.observe,
    edited: { id: rule.id, hold, isOwn, others },
  };
}

/**
 * Returns the entries about a rule that this user could add. A refused text never was a rule, and a token with
 * prefixes may not be allowed another's actions.
 * @param {Api.LogEntry[]} entries
 * @param {Api.Identity} identity
 */
const entriesToAddFrom = (entries, identity) =>
  entries.filter(
    ({ event, actor }) =>
      ["added", "replaced", "enforced", "accepted", "deleted"].includes(event) &&
      (!identity.prefixes || actor === identity.name),
  );

/**
 * The log cuts a long text short, and an opaque rule can only be relayed.
 * @param {Api.LogEntry | undefined} entry
 */
const hasWholeRule = (entry) =>
  / then /.test(entry?.rule ?? "") && !/\.\.\.$| opaque /.test(entry?.rule ?? "");

/**
 * Returns a link that adds a rule which is gone again, if its history has a text that the daemon would take.
 * @param {Api.LogEntry[]} entries The rule's history, newest first.
 * @param {Api.Identity} identity
 */
export function addAgainLink(entries, identity) {
  const [last] = entriesToAddFrom(entries, identity);
  if (identity.read_only || !hasWholeRule(last)) return null;
  return h("a", { class: "button", href: withQuery("#/add", { again: last?.rule_id }) }, "Add it again");
}

/**
 * Reads the options of a hold from the detail of its log entry, such as `observed, until TIME, comment: TEXT`.
 * @param {Api.LogEntry} entry
 */
function loggedOptions({ detail }) {
  const [, options = "", comment = ""] = (detail ?? "").match(/^(.*?)(?:(?:^|, )comment: (.*))?$/s) ?? [];
  const [, observed, forced, to, until] =
    `${options}, `.match(/^(observed, )?(forced, )?(?:only to ([^,]+), )?(?:until ([^,]+), )?/) ?? [];
  return { comment, observe: Boolean(observed), force: Boolean(forced), to: to?.split(" "), until };
}

/**
 * @param {string} id
 * @param {PageContext} context
 * @returns {Promise<Origin>}
 */
export async function ruleToAddAgain(id, { identity, signal }) {
  const history = await get(withQuery("log", { rule: id, limit: String(LOG_ENTRIES) }), signal);
  const entries = entriesToAddFrom(history, identity);
  const [last] = entries;
  if (!last?.rule || !hasWholeRule(last))
    throw new Error("the log has no text of this rule that can be added");
  const { until, ...options } = loggedOptions(last);
  // The rule lasts as long as it did from the change that set its last expiry.
  const start = entries.findLast((it) => it.event !== "deleted" && loggedOptions(it).until === until);
  const seconds = until && start ? Math.round((Date.parse(until) - Date.parse(start.time)) / 1000) : 0;
  // A neighbour's rule has no expiry only because its neighbour withdraws it.
  const wasPermanent = !until && !/^[\da-f.:]+$/.test(last.actor);
  const expiry = wasPermanent ? "never" : seconds > 0 ? `${seconds}s` : DEFAULT_LIFETIME;
  return { text: last.rule, expiry, goneId: last.rule_id ?? id, ...options };
}
