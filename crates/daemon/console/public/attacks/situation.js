// Reads an attack together with the rules and blackholes at its victim. The attack's record knows only what
// the detector did, and not what people added.

import { get, getPages, withQuery } from "../api.js";
import { isOwnHolder } from "../rule-origin.js";
import { overlaps } from "./prefix.js";

/**
 * @typedef {object} Surroundings What all attacks share.
 * @property {Api.Status} status
 * @property {Api.Blackhole[]} blackholes
 */

/**
 * @typedef {object} Situation
 * @property {Api.AttackDetail} attack
 * @property {Api.Identity} identity
 * @property {Api.Status} status
 * @property {Api.Rule[]} rules The paths in use whose addresses overlap the victim.
 * @property {boolean} hasAllRules
 * @property {Api.Blackhole[]} blackholes Those in effect that overlap the victim.
 * @property {import("./members.js").Fleet} [fleet] Only a panel asks for this.
 */

/**
 * @param {AbortSignal} signal
 * @returns {Promise<Surroundings>}
 */
export async function getSurroundings(signal) {
  /** @type {Api.Status} */
  const status = await get("status", signal);
  return { status, blackholes: status.blackholes === 0 ? [] : await get("blackholes", signal) };
}

/**
 * @param {string} id
 * @param {PageContext} context
 * @param {Surroundings} [surroundings]
 * @returns {Promise<Situation>}
 */
export async function getSituation(id, { identity, signal }, surroundings) {
  /** @type {Api.AttackDetail} */
  const attack = await get(`attacks/${id}`, signal);
  /** @type {[Surroundings, {rows: Api.Rule[], isComplete: boolean}]} */
  const [{ status, blackholes }, { rows, isComplete }] = await Promise.all([
    surroundings ?? getSurroundings(signal),
    getPages(withQuery("rules", { address: attack.victim, limit: "1000" }), 3, signal),
  ]);
  return {
    attack,
    identity,
    status,
    rules: rows.filter(({ observe, state }) => !observe && state !== "invalid" && state !== "refused"),
    hasAllRules: isComplete,
    blackholes: atVictim(blackholes, attack),
  };
}

/**
 * @param {Api.Blackhole[]} blackholes
 * @param {Api.Attack} attack
 */
export const atVictim = (blackholes, { victim }) =>
  blackholes.filter(({ prefix, state }) => state !== "refused" && overlaps(prefix, victim));

/**
 * The comment of the rules and blackholes that the console adds against an attack.
 * @param {Api.Attack} attack
 */
export const commentFor = ({ id }) => `against attack ${id}`;

/** @param {{rule: string}} rule */
export const drops = ({ rule }) => /\bthen\b.* drop\b/.test(rule);

/**
 * Whether a path does to the flood what the detector's rule asks for.
 * @param {Api.Rule} path
 * @param {Api.AttackRule} wanted
 */
const carriesOut = (path, wanted) =>
  path.id === wanted.id && (path.rule === wanted.rule || (drops(path) && drops(wanted)));

/**
 * Whether the detector or anyone else has added one of the attack's rules. It may still be enforced nowhere.
 * @param {Api.AttackRule} rule
 * @param {Situation} situation
 */
export const isAdded = (rule, { identity, rules }) =>
  rule.state === "enforced" ||
  (identity.prefixes ? rules.some((path) => carriesOut(path, rule)) : Boolean(rule.enforcement));

/**
 * The rules or blackholes that the detector wants now.
 * @template {{removed: string | null}} Measure
 * @param {Api.Attack} attack
 * @param {Measure[]} measures
 */
export const standing = (attack, measures) => (attack.end ? [] : measures.filter(({ removed }) => !removed));

/**
 * The rules that the detector only suggests, that nobody has added, and that the token may add.
 * @param {Situation} situation
 */
export function rulesToEnforce(situation) {
  const { attack, identity, rules } = situation;
  // A token with `--prefix` may not replace another's rule, while a customer gets a hold of its own.
  const isTaken = (/** @type {string} */ id) =>
    identity.prefixes && !identity.customer && rules.some((path) => path.id === id && path.owner === null);
  return standing(attack, attack.rules).filter(
    (rule) =>
      ["suggested", "unsure", "over-limit"].includes(rule.state) &&
      !isAdded(rule, situation) &&
      !isTaken(rule.id),
  );
}

/**
 * The attack's rules, past ones too, that were added by hand and that the token could delete.
 * @param {Situation} situation
 */
export function rulesByHand({ attack, identity, rules }) {
  const wanted = Map.groupBy(attack.rules, ({ id }) => id);
  const isOwn = (/** @type {Api.Rule} */ { owner, holders }) =>
    identity.prefixes ? owner !== null : holders.some((name) => isOwnHolder(name, identity));
  const isAgainstIt = (/** @type {Api.Rule} */ path) =>
    path.comment === commentFor(attack) || wanted.get(path.id)?.some((rule) => carriesOut(path, rule));
  return rules.filter((path) => path.from === "local" && isOwn(path) && isAgainstIt(path));
}

/**
 * The blackholes that the token holds by an `add` of its own, or that another of its kind does.
 * @param {Situation} situation
 */
export function ownBlackholes({ identity, blackholes }) {
  const isOwn = (/** @type {Api.BlackholeHolder} */ { from, customer }) =>
    from === "local" && customer === identity.customer;
  return blackholes.filter((it) => [it, ...it.other_holders].some(isOwn));
}

/**
 * The prefixes at the victim that are blackholed. Only the attack's record tells a customer of the detector's.
 * @param {Pick<Situation, "attack" | "blackholes">} situation
 */
export function blackholedPrefixes({ attack, blackholes }) {
  const detectors = standing(attack, attack.blackholes).filter(({ state }) => state === "enforced");
  return [...new Set([...blackholes, ...detectors].map(({ prefix }) => prefix))];
}
