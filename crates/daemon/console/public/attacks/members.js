// Says which of the fleet's members lack an attack's rules. A rule that was sent may still have been refused.

import { errorMessage, getPages, hasStatus, withQuery } from "../api.js";
import { count, countOf, rulesAre, someOf } from "../format.js";
import { scanInterval } from "../poll.js";
import { isAdded, rulesByHand, standing } from "./situation.js";

/** @typedef {import("./protection.js").Remark} Remark */

/**
 * @typedef {object} Fleet Where the rules that were added against an attack are in force.
 * @property {Map<string, Api.FleetRule>} rules By id. It is empty if the daemon has no members.
 * @property {string} [problem] Why some of them could not be looked up.
 */

const MAX_REMARKS = 3;
const TONES = ["bad", "warn", "info"];

/** @param {Api.FleetRule} rule */
const memberCount = ({ active, missing }) => active.length + missing.length;

/** Follows the members' reports on one attack's rules. */
export class MemberReports {
  /** @type {Fleet} */
  #fleet = { rules: new Map() };
  #ids = "";
  #due = 0;

  /**
   * @param {import("./situation.js").Situation} situation
   * @param {AbortSignal} signal
   * @returns {Promise<Fleet | undefined>}
   */
  async refresh(situation, signal) {
    const { attack, identity } = situation;
    const added = standing(attack, attack.rules).filter((rule) => isAdded(rule, situation));
    const ids = new Set([...added, ...rulesByHand(situation)].map(({ id }) => id));
    if (identity.prefixes || ids.size === 0) return undefined;
    const began = performance.now();
    if (began < this.#due && [...ids].join() === this.#ids) return this.#fleet;
    this.#fleet = await lookUp(attack.victim, ids, signal);
    this.#ids = [...ids].join();
    this.#due = began + scanInterval(1000)(performance.now() - began);
    return this.#fleet;
  }
}

/**
 * Asks by address, since an attack can have too many rules to ask for each.
 * @param {string} address
 * @param {Set<string>} ids
 * @param {AbortSignal} signal
 * @returns {Promise<Fleet>}
 */
async function lookUp(address, ids, signal) {
  try {
    /** @type {{rows: Api.FleetRule[], isComplete: boolean}} */
    const { rows, isComplete } = await getPages(
      withQuery("fleet/rules", { address, limit: "1000" }),
      3,
      signal,
    );
    if (!rows.some(memberCount)) return { rules: new Map() };
    const rules = new Map(rows.filter(({ id }) => ids.has(id)).map((rule) => [rule.id, rule]));
    if (isComplete || rules.size === ids.size) return { rules };
    return { rules, problem: "the victim has too many rules to read" };
  } catch (error) {
    if (signal.aborted || hasStatus(error, 0)) throw error;
    return { rules: new Map(), problem: errorMessage(error) };
  }
}

/**
 * @param {Api.FleetRule["missing"][number]} member
 * @returns {"bad" | "warn" | "info"} A member that is not meant to have the rule is no fault.
 */
function toneOf(member) {
  if (!member.expected) return "info";
  return member.known ? "bad" : "warn";
}

/**
 * Adds the members to the words for where a rule is enforced. That is good only if none may lack it.
 * @param {string} where
 * @param {string} id
 * @param {Fleet} [fleet]
 * @returns {Remark}
 */
export function withMembers(where, id, fleet) {
  const rule = fleet?.rules.get(id);
  if (!rule) return [fleet?.problem ? "warn" : "good", where];
  const isWhole = rule.missing.every((it) => toneOf(it) === "info");
  const known = rule.missing.every((it) => it.known) ? "" : "known to be ";
  const share = `${count(rule.active.length)} of ${countOf(memberCount(rule), "member")}`;
  return [isWhole ? "good" : "warn", `${where}, and ${known}in force on ${share}`];
}

/**
 * Names the members that lack rules and those that may, with the reasons and the worst first.
 * @param {import("./situation.js").Situation} situation
 * @returns {Remark[]}
 */
export function memberRemarks({ fleet }) {
  const gaps = [...(fleet?.rules.values() ?? [])].flatMap(({ missing }) =>
    [...Map.groupBy(missing, (it) => `${toneOf(it)} ${it.reason}`).values()].flatMap((same) => {
      const members = same.map(({ member }) => member);
      return same[0] ? { ...same[0], tone: toneOf(same[0]), members } : [];
    }),
  );
  const groups = Map.groupBy(gaps, ({ tone, reason, members }) => JSON.stringify([tone, reason, members]));
  const remarks = [...groups.values()].flatMap(([gap, ...others]) => {
    if (!gap) return [];
    const [rules, who] = [others.length + 1, someOf(gap.members)];
    const what = gap.known
      ? `${rulesAre(rules)} ${gap.tone === "bad" ? "missing" : "not in force"} on ${who}`
      : `it is unknown whether ${rulesAre(rules)} in force on ${who}`;
    return [/** @type {Remark} */ ([gap.tone, `${what} (${gap.reason})`])];
  });
  remarks.sort(([one], [other]) => TONES.indexOf(one) - TONES.indexOf(other));
  const [worst, ...rest] = remarks.length > MAX_REMARKS + 1 ? remarks.splice(MAX_REMARKS) : [];
  if (worst)
    remarks.push([
      worst[0],
      `the Fleet page has ${count(rest.length + 1)} more cases of members that may lack rules`,
    ]);
  if (fleet?.problem)
    remarks.push(["warn", `it is unknown whether the members have every rule: ${fleet.problem}`]);
  return remarks;
}
