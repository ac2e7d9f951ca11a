// Says what an action on an attack would cost good traffic, by what the detector has measured.
// Usual traffic that is not known is called unknown, and never counted as none.

import { withCodeSpans } from "../components.js";
import { h } from "../dom.js";
import { countOf } from "../format.js";
import { contains } from "./prefix.js";
import { bothRates, isUnseen, knownUsual, percent, sumOf } from "./rates.js";
import { drops } from "./situation.js";

const NO_BASELINE = "The victim's usual traffic had not been learned yet";
/** The first octets of the communities that limit packets and bytes. Their last four are the rate, as a float. */
const [PACKET_LIMIT, BYTE_LIMIT] = ["800c", "8006"];

/**
 * @param {import("../components.js").Tone} tone
 * @param {string} verdict
 * @param {string} explanation
 */
export const costNote = (tone, verdict, explanation) =>
  h(
    "p",
    { class: `cost note ${tone}` },
    h("b", {}, `Cost to good traffic: ${verdict}.`),
    " ",
    withCodeSpans(explanation),
  );

/**
 * The share of its packets, good and bad alike, that a rule drops at the rate in its evidence.
 * @param {Api.AttackRule} rule
 */
function shareDropped(rule) {
  const limit = rule.communities.find((hex) => hex.startsWith(PACKET_LIMIT) || hex.startsWith(BYTE_LIMIT));
  if (drops(rule) || !limit) return 1;
  const allowed = new Float32Array(Uint32Array.of(Number.parseInt(limit.slice(8), 16)).buffer)[0] ?? 0;
  const { packets, bits } = rule.evidence.rate;
  return Math.max(0, 1 - allowed / Math.max(1, limit.startsWith(PACKET_LIMIT) ? packets : bits / 8));
}

/**
 * Says what one rule does to usual traffic.
 * @param {Api.AttackRule} rule
 */
export function ruleCost(rule) {
  const { usual } = rule.evidence;
  const matched = usual
    ? `It matches ${usual.packets ? bothRates(usual) : "none"} of the usual traffic.`
    : `${NO_BASELINE}.`;
  if (drops(rule)) return matched;
  return `${matched} Good packets share this limit, and lose ${percent(shareDropped(rule))} at the flood's rate.`;
}

/** @param {Api.AttackRule[]} rules */
export function costOfRules(rules) {
  const known = rules.flatMap(({ evidence }) => evidence.usual ?? []);
  const usual = sumOf(known);
  const limits = rules.filter((rule) => !drops(rule)).length;
  const shared =
    limits > 0
      ? ` For ${countOf(limits, "rule")}, no header tells the flood from good traffic, so good packets share a limit with it.`
      : "";
  if (known.length < rules.length) {
    const part = usual.packets > 0 ? ` The other rules match ${bothRates(usual)} of it.` : "";
    const which = countOf(rules.length - known.length, "rule");
    return costNote("warn", "unknown", `${NO_BASELINE} when the detector wrote ${which}.${part}${shared}`);
  }
  if (usual.packets > 0)
    return costNote(
      limits ? "bad" : "warn",
      `up to ${bothRates(usual)}`,
      `So much of the victim's usual traffic matches too.${shared}`,
    );
  if (limits > 0)
    return costNote(
      "warn",
      "unknown",
      `None of the usual traffic matches, but new good traffic may.${shared}`,
    );
  return costNote(
    "good",
    "none known",
    "None of the victim's usual traffic matches. A service that is too rare to be sampled might.",
  );
}

/**
 * @param {Api.Attack} attack
 * @param {string} prefix The victim, or a host within it.
 */
export function costOfBlackhole(attack, prefix) {
  const usual = knownUsual(attack);
  const [address = "", length] = prefix.split("/");
  const hostBits = length ? (address.includes(":") ? 128 : 32) - Number(length) : 0;
  const many =
    hostBits > 16 ? "Every address" : `Each of the ${countOf(2 ** hostBits, "address").replace(/s$/, "es")}`;
  const who = hostBits ? `${many} of ${prefix} goes offline, attacked or not.` : `${address} goes offline.`;
  const howMuch = () => {
    if (!usual) return `${NO_BASELINE}, so the amount is unknown.`;
    if (!contains(prefix, attack.victim))
      return `Its own usual traffic is unknown. All of ${attack.victim} gets ${bothRates(usual)}.`;
    return usual.packets
      ? `It usually gets ${bothRates(usual)}.`
      : "Its usual traffic is too little to show in samples.";
  };
  return costNote("bad", "all of it", `${who} ${howMuch()}`);
}

/**
 * Says how much of the flood some rules are for, as other rules may drop the rest.
 * @param {Api.Attack} attack
 * @param {{id: string}[]} rules
 */
export function shareOfRules(attack, rules) {
  const rates = rules.flatMap(({ id }) => attack.rules.findLast((it) => it.id === id)?.evidence.rate ?? []);
  const which = rules.length > 1 ? "these rules" : "this rule";
  return rates.length < rules.length
    ? `It is unknown how much of the flood is held back by ${which}.`
    : `The detector measured ${bothRates(sumOf(rates))} for ${which}, and that part would return.`;
}

/**
 * The cost of lifting what stops a flood: good traffic then competes with it.
 * @param {Api.Attack} attack
 * @param {string} [unless] What may stop the flood all the same.
 * @param {string} [share] How much of the flood is at stake, if that may not be all that is dropped.
 */
export function costOfLifting(attack, unless, share) {
  const usual = knownUsual(attack);
  const victims = usual?.packets ? `the victim's usual ${bothRates(usual)}` : "the victim's good traffic";
  const harm = `It may then crowd out ${victims}.${unless ? ` ${unless}` : ""}`;
  const { arriving, dropped, peak } = attack;
  if (attack.end || attack.probing || isUnseen(attack)) {
    const hidden =
      attack.end && attack.end_cause !== "over"
        ? "The flood is no longer measured, because the attack was ended, so it may be going on."
        : "The flood is not seen now, but a neighbour that drops it would hide it.";
    return costNote(
      "warn",
      "the flood may return",
      `${hidden} ${share ?? `At its peak, ${bothRates(peak)} arrived.`} ${harm}`,
    );
  }
  const now = dropped.packets
    ? `All rules and blackholes together drop ${bothRates(dropped)} now, of ${bothRates(arriving)} that arrives.`
    : `${bothRates(arriving)} arrives, and the samples do not show how much of it is dropped.`;
  return costNote(
    unless ? "warn" : "bad",
    `the flood ${unless ? "may return" : "returns"}`,
    share ? `${share} ${harm} ${now}` : `${now} ${harm}`,
  );
}
