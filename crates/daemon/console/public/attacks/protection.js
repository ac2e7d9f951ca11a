// Says in sentences what acts on an attack's traffic now, and what does not.

import { count, dateAndTime, rulesAre, someOf } from "../format.js";
import { memberRemarks, withMembers } from "./members.js";
import { contains } from "./prefix.js";
import { isUnseen } from "./rates.js";
import { blackholedPrefixes, isAdded, rulesByHand, standing } from "./situation.js";

/** @typedef {import("./situation.js").Situation} Situation */
/** @typedef {[import("../components.js").Tone, string]} Remark */

/** @type {Record<Exclude<Api.AttackRule["state"], "enforced">, string>} */
export const WHY_NOT_ENFORCED = {
  suggested: "the detector only alerts here",
  unsure: "good traffic would share the limit",
  "over-limit": "the detector is at its limit",
  refused: "the daemon refused",
  deleted: "someone has deleted",
};

/**
 * Whether any interface of this host would carry out a plain rule or a blackhole.
 * @param {Api.Status} status
 */
export const filtersHere = ({ interfaces }) =>
  Boolean(interfaces?.some(({ hook, mode, vrf }) => hook && mode === "enforce" && !vrf));

/** @param {Api.DeliveryGroup[]} delivery */
export const recipients = (delivery) =>
  delivery.filter(({ state }) => state === "sent" || state === "queued").flatMap((it) => it.neighbors);

/**
 * Says where something is in force, after "is" or "would be". It returns nothing if that is nowhere.
 * @param {boolean} isFiltered
 * @param {string[]} neighbors
 */
export function places(isFiltered, neighbors) {
  const sent = neighbors.length > 0 && `sent to ${someOf(neighbors)}`;
  if (isFiltered) return `enforced on this host${sent ? ` and ${sent}` : " only"}`;
  return sent ? `${sent}, and not enforced on this host` : undefined;
}

/**
 * @param {Api.Blackhole} blackhole
 * @param {Api.Status} status
 */
export const blackholePlaces = ({ state, neighbors }, status) =>
  places(
    state === "active" && filtersHere(status),
    neighbors.filter(({ sent }) => sent).map(({ neighbor }) => neighbor),
  );

/**
 * Says what has become of a rule that the detector wants now, after "is" or "are".
 * @param {Api.AttackRule} rule
 * @param {Situation} situation
 * @returns {Remark}
 */
export function ruleState(rule, situation) {
  const { enforcement, state } = rule;
  if (enforcement) {
    const where = places(!enforcement.unfiltered, recipients(enforcement.delivery));
    if (where) return withMembers(where, rule.id, situation.fleet);
    return ["bad", `enforced nowhere: ${enforcement.unfiltered}, and no neighbour has been sent the rule`];
  }
  if (state === "enforced" || isAdded(rule, situation))
    return [
      "info",
      situation.identity.prefixes
        ? "added, but this token is not told where that takes effect"
        : "being added",
    ];
  if (state === "refused" && rule.reason) return ["bad", `not enforced: ${rule.reason}`];
  if (state === "refused" || state === "deleted")
    return ["bad", `not enforced: ${WHY_NOT_ENFORCED[state]} the rule`];
  return ["bad", `only suggested, which drops nothing: ${WHY_NOT_ENFORCED[state]}`];
}

/**
 * @param {Situation} situation
 * @returns {Remark[]}
 */
function ruleRemarks(situation) {
  const states = standing(situation.attack, situation.attack.rules).map((it) => ruleState(it, situation));
  return [...Map.groupBy(states, ([, text]) => text)].map(([text, same]) => [
    same[0]?.[0] ?? "plain",
    `${rulesAre(same.length)} ${text}`,
  ]);
}

/**
 * @param {Situation} situation
 * @returns {Remark[]}
 */
function handRemarks(situation) {
  const rules = rulesByHand(situation);
  if (rules.length === 0) return [];
  const [first] = rules.flatMap(({ expires }) => expires ?? []).sort();
  const expiry = first
    ? `${rules.length > 1 ? "The first" : "It"} expires at ${dateAndTime(first)}`
    : "No expiry is set";
  const text = situation.attack.end
    ? `${rulesAre(rules.length)} still in place from this attack, added by hand. ${expiry}`
    : `${count(rules.length)} of the rules ${rules.length === 1 ? "was" : "were"} added by hand, and so will not follow the flood or end with it. ${expiry}`;
  return [["info", text]];
}

/**
 * @param {Situation} situation
 * @returns {Remark[]}
 */
function blackholeRemarks(situation) {
  const { attack, identity, status, blackholes } = situation;
  const prefixes = blackholedPrefixes(situation);
  const effect = (/** @type {string} */ prefix) => {
    const blackhole = blackholes.find((it) => it.prefix === prefix);
    const where = blackhole && !identity.prefixes ? blackholePlaces(blackhole, status) : null;
    if (where === undefined) return "but neither this host nor a neighbour enforces that";
    // The detector keeps renewing its own, and another holder's may last longer.
    const expires = blackhole?.from === "local" && blackhole.other_holders.length === 0 && blackhole.expires;
    const parts = [where && `is ${where}`, expires && `expires at ${dateAndTime(expires)}`].filter(Boolean);
    return `which drops good traffic too${parts.length ? `. That ${parts.join(", and ")}` : ""}`;
  };
  const wanted = standing(attack, attack.blackholes).filter(
    ({ prefix, state }) => state !== "deleted" && !prefixes.some((it) => contains(it, prefix)),
  );
  /** @type {Remark[]} */
  const remarks = [...Map.groupBy(prefixes, effect)].map(([text, same]) => [
    "warn",
    `${someOf(same)} ${same.length === 1 ? "is" : "are"} blackholed, ${text}`,
  ]);
  if (wanted.length > 0) {
    const hosts = someOf(wanted.map(({ prefix }) => prefix));
    remarks.push([
      "warn",
      `so much arrives that the detector calls for a blackhole of ${hosts}, which is not in force`,
    ]);
  }
  return remarks;
}

/**
 * Says what the rates cannot show.
 * @param {Situation} situation
 * @returns {Remark[]}
 */
function rateRemarks(situation) {
  const { attack, identity, hasAllRules } = situation;
  if (attack.end) return [];
  const isSent = attack.rules.some(
    ({ enforcement }) => enforcement && recipients(enforcement.delivery).length,
  );
  const isUnexplained = attack.dropped.packets > 0 && attack.rules.every(({ state }) => state !== "enforced");
  const hasIdleRules = standing(attack, attack.rules).some((rule) => !isAdded(rule, situation));
  const texts = [
    attack.probing
      ? "the detector has lifted a rule or blackhole, to see whether that was hiding the flood"
      : isUnseen(attack) &&
        "next to none of the flood is seen now. It has paused, or is dropped before it is sampled",
    isSent &&
      !isUnseen(attack) &&
      attack.dropped.packets === 0 &&
      "the samples show no drops. A router's exports may show none although it drops the flood",
    identity.customer && isUnexplained
      ? "the drops include those of the operator's rules and blackholes, which this token does not see"
      : hasIdleRules &&
        attack.dropped.packets > 0 &&
        "the drops come from other rules or blackholes, and not from a rule that is only suggested or not enforced",
    !hasAllRules &&
      "the victim has too many rules to read, so some that were added by hand may be missing here",
  ];
  return texts.flatMap((text) => (text ? [/** @type {Remark} */ (["info", text])] : []));
}

/** @param {Situation} situation */
export const protectionRemarks = (situation) =>
  [blackholeRemarks, ruleRemarks, memberRemarks, handRemarks, rateRemarks].flatMap((remarks) =>
    remarks(situation),
  );
