// What was done against an attack and when: the detector's steps from its record, and people's from the log.
// The texts name no person, neighbour, group or address, so that a customer can be shown them.

import { getPages, withQuery } from "../api.js";
import { countOf } from "../format.js";
import { contains, destinationOf, overlaps } from "./prefix.js";
import { drops } from "./situation.js";

/**
 * @typedef {object} Step
 * @property {number} time In milliseconds.
 * @property {"suggested" | "rule" | "blackhole" | "rule-lifted" | "blackhole-lifted"} kind
 * @property {string} text With `{rule}` or `{blackhole}` in place of their number and noun.
 * @property {string[]} subjects The rules' texts, or the blackholes' prefixes.
 */

/** Steps of one kind that lie within this many milliseconds count as one. */
const SAME_MOMENT = 5000;
/** What is lifted within this many milliseconds of the record's closing was lifted by that. */
const CLOSING = 1500;
const CUTS_OFF = "A blackhole drops all traffic to its addresses, good traffic too.";

/** Follows the log's entries about the rules and blackholes at one attack's victim. */
export class VictimLog {
  /** @type {Api.LogEntry[]} */
  entries = [];
  isComplete = false;
  #victim = "";
  #after = 0;

  /**
   * @param {Api.Attack} attack
   * @param {AbortSignal} signal
   */
  async refresh({ victim, start }, signal) {
    const isSame = victim === this.#victim;
    const [earlier, after] = isSame ? [this.entries, this.#after] : [[], 0];
    const event = "added,replaced,enforced,deleted,withdrawn,expired";
    const route = withQuery("log", {
      address: victim,
      since: start,
      event,
      after: `${after}`,
      limit: "1000",
    });
    /** @type {{rows: Api.LogEntry[], isComplete: boolean}} */
    const { rows, isComplete } = await getPages(route, 3, signal);
    this.entries = [...earlier, ...rows.filter(({ actor }) => !actor.startsWith("detector:"))];
    [this.#victim, this.#after, this.isComplete] = [victim, rows.at(-1)?.id ?? after, isComplete];
  }
}

/**
 * When the record of a past attack was closed. That is later than its `end`, when the flood was last seen.
 * @param {Api.AttackDetail} attack
 */
export function closingTime({ end, rules, blackholes, history }) {
  if (!end) return Number.POSITIVE_INFINITY;
  const lifted = [...rules, ...blackholes].map(({ removed }) => Date.parse(removed ?? end));
  return Math.max(Date.parse(end), 1000 * (history.at(-1)?.time ?? 0), ...lifted);
}

/**
 * @param {string} time
 * @param {Step["kind"]} kind
 * @param {string} text
 * @param {string} subject
 * @returns {Step}
 */
const step = (time, kind, text, subject) => ({ time: Date.parse(time), kind, text, subjects: [subject] });

/** @param {Api.AttackRule | Api.AttackBlackhole} measure */
const wasAdded = ({ state }) => state === "enforced" || state === "deleted";

/** @param {Api.AttackRule} rule */
const purpose = (rule) => `to ${drops(rule) ? "drop" : "limit"} the ${rule.vector}`;

/** @param {Api.AttackDetail} attack */
function detectorSteps(attack) {
  const { rules, blackholes, end_cause: cause } = attack;
  const endedByHand =
    cause === "manual" || cause === "learned" ? closingTime(attack) : Number.POSITIVE_INFINITY;
  return [...rules, ...blackholes].flatMap((measure) => {
    const { added, removed, state } = measure;
    const isRule = "rule" in measure;
    const [noun, subject] = isRule ? ["{rule}", measure.rule] : ["{blackhole}", measure.prefix];
    const what = isRule ? `${noun} ${purpose(measure)}` : noun;
    // The record has only the last state, so what is refused now may have been in force for a while.
    if (state === "refused")
      return step(added, "suggested", `The detector wrote ${what}, which was not kept in force.`, subject);
    if (!wasAdded(measure))
      return step(added, "suggested", `The detector suggested ${what}, without enforcing that.`, subject);
    const text = `The detector added ${what}${state === "deleted" ? ", which someone later removed" : ""}.`;
    const first = isRule
      ? step(added, "rule", text, subject)
      : step(added, "blackhole", `${text} ${CUTS_OFF}`, subject);
    const wasLifted = removed && state === "enforced" && !(isRule && measure.replaced);
    if (!wasLifted) return first;
    const who =
      endedByHand - Date.parse(removed) < CLOSING
        ? "An operator ended the mitigation, which"
        : "The detector";
    return [
      first,
      step(removed, isRule ? "rule-lifted" : "blackhole-lifted", `${who} lifted ${noun}.`, subject),
    ];
  });
}

/**
 * Returns the steps that people took, and whether something of theirs stood when the record was closed.
 * @param {Api.AttackDetail} attack
 * @param {Api.LogEntry[]} entries
 */
function stepsByHand(attack, entries) {
  const closed = closingTime(attack);
  const measures = Map.groupBy([...attack.rules, ...attack.blackholes], (it) =>
    "id" in it ? it.id : it.prefix,
  );
  /** @type {Step[]} */
  const steps = [];
  // These are what people have added and not yet removed, and the detector's measures whose deletion has a step.
  const [open, reported] = [new Set(), new Set()];
  let outlasted = false;
  for (const { time, actor, event, rule_id: id, rule, detail } of entries) {
    const subject = id ? rule : rule?.match(/^blackhole (\S+)$/)?.[1];
    if (!subject) continue;
    const [key, noun] = id ? [id, "{rule}"] : [subject, "{blackhole}"];
    const [detectors, destination] = [measures.get(key) ?? [], destinationOf(subject)];
    const isAtVictim = id
      ? detectors.length > 0 || (destination && contains(attack.victim, destination))
      : overlaps(attack.victim, subject);
    const isLate = Date.parse(time) > closed;
    outlasted ||= isLate && open.size > 0;
    if (event === "deleted" || event === "withdrawn" || event === "expired") {
      const deleted = detectors.find((it) => it.state === "deleted" && it.added <= time && !reported.has(it));
      const wasDetectors = event === "deleted" && !isLate && deleted;
      if (wasDetectors) reported.add(deleted);
      const text = event === "expired" ? `Expired: ${noun}.` : `Removed by hand: ${noun}.`;
      if (open.delete(key) || wasDetectors)
        steps.push(step(time, id ? "rule-lifted" : "blackhole-lifted", text, subject));
      continue;
    }
    // A token with prefixes reads every other actor as "someone else", the detector too.
    const isDetectors = actor === "someone else" && detectors.some(wasAdded);
    if (!isAtVictim || isLate || isDetectors || open.has(key) || detail?.startsWith("observed")) continue;
    open.add(key);
    const copied = attack.rules.find((it) => it.rule === subject);
    const text = `Added by hand: ${noun}${copied ? ` ${purpose(copied)}` : ""}.`;
    steps.push(
      id ? step(time, "rule", text, subject) : step(time, "blackhole", `${text} ${CUTS_OFF}`, subject),
    );
  }
  return { steps, outlasted: outlasted || open.size > 0 };
}

/**
 * Returns the steps in order of time. `outlasted` says that a rule or blackhole added by hand outlasted the attack.
 * @param {Api.AttackDetail} attack
 * @param {Api.LogEntry[]} entries
 */
export function timeline(attack, entries) {
  const byHand = stepsByHand(attack, entries);
  /** @type {Step[]} */
  const steps = [];
  for (const next of [...detectorSteps(attack), ...byHand.steps].sort((a, b) => a.time - b.time)) {
    const last = steps.at(-1);
    if (last?.text === next.text && next.time - last.time < SAME_MOMENT) last.subjects.push(...next.subjects);
    else steps.push(next);
  }
  return { steps, outlasted: byHand.outlasted };
}

/** @param {Step} step */
export const stepText = ({ text, subjects }) =>
  text.replace(/\{(rule|blackhole)\}/, (_, noun) => countOf(subjects.length, noun));

/**
 * Says why an attack ended, and what that does not prove.
 * @param {Api.Attack} attack
 * @param {boolean} outlasted As from {@link timeline}.
 */
export function whyEnded({ end_cause: cause }, outlasted) {
  const mayGoOn = "so the flood may have gone on.";
  if (cause === "over" && outlasted)
    return "The flood was no longer seen. A rule or blackhole that was added by hand was still in place, and may have hidden it.";
  return {
    over: "The flood stopped.",
    manual: `An operator ended the record, ${mayGoOn}`,
    learned: "An operator found that this was no attack, and such traffic now counts as usual.",
    unwatched: `The victim was no longer watched, ${mayGoOn}`,
    stopped: `The recording was stopped, ${mayGoOn}`,
    interrupted: `The recording was interrupted, ${mayGoOn}`,
  }[cause ?? "interrupted"];
}
