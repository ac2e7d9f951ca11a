// The overview's first card: the attacks under way, or else whether anything is watching for them.

import { daemonTime, get, getPages } from "../api.js";
import { AttackPanel } from "../attacks/panel.js";
import { protectionRemarks } from "../attacks/protection.js";
import { bothRates, progress, sumOf } from "../attacks/rates.js";
import { getSituation, getSurroundings, rulesByHand } from "../attacks/situation.js";
import { attackTable } from "../attacks/table.js";
import { whyEnded } from "../attacks/timeline.js";
import { note, timeText } from "../components.js";
import { h, update } from "../dom.js";
import { count, countOf, sentence, someOf } from "../format.js";
import { poll } from "../poll.js";

/** So many attacks get a chart and buttons, and so many more a row. */
const [MAX_PANELS, MAX_ROWS] = [2, 5];
/** For how long the last attack is mentioned, in milliseconds. */
const RECENT = 24 * 3600_000;
const URGENCY = ["bad", "warn", "info", "good"];

/**
 * Puts the floods that get through first, and then the large ones. Sizes are compared roughly, so that
 * rows do not swap at every refresh.
 * @param {Api.Attack} one
 * @param {Api.Attack} other
 */
function byUrgency(one, other) {
  const urgency = (/** @type {Api.Attack} */ attack) => URGENCY.indexOf(progress(attack).tone);
  const size = (/** @type {Api.Attack} */ { peak }) => Math.floor(Math.log2(1 + peak.bits));
  return urgency(one) - urgency(other) || size(other) - size(one) || one.id - other.id;
}

/** @param {Api.Attack} attack */
const getsThrough = (attack) => ["bad", "warn"].includes(progress(attack).tone);

/**
 * Returns the ids of the attacks that get a panel. Each keeps its place until it ends, or until its flood is
 * stopped while another's gets through.
 * @param {Api.Attack[]} attacks The most urgent first.
 * @param {Map<number, AttackPanel>} panels
 */
function chooseForPanels(attacks, panels) {
  const waiting = attacks.filter(({ id }) => !panels.has(id));
  const places = [...panels].flatMap(([id, panel]) => {
    const [attack, [next]] = [attacks.find((it) => it.id === id), waiting];
    const stays = attack && (panel.isInUse || getsThrough(attack) || !next || !getsThrough(next));
    return stays ? attack : waiting.splice(0, 1);
  });
  return [...places, ...waiting].slice(0, MAX_PANELS).map(({ id }) => id);
}

/** @param {PageContext} context */
export function attacksNow(context) {
  const [summary, errorBox, remarks, panelBox, rows] = [
    h("p", {}, "Loading…"),
    h("div", { class: "report" }),
    h("div", { class: "report" }),
    h("div", { class: "attack-panels" }),
    h("div"),
  ];
  const header = h("header", {}, h("h2", {}, "Attacks"), summary, h("a", { href: "#/attacks" }, "See all"));
  const element = h(
    "section",
    { class: "card attacks-now", "aria-label": "Attacks" },
    header,
    errorBox,
    remarks,
    panelBox,
    rows,
  );
  /** @type {Map<number, AttackPanel>} */
  let panels = new Map();

  const reload = poll(context.signal, 2000, errorBox, async (signal) => {
    /** @type {[{rows: Api.Attack[], isComplete: boolean}, import("../attacks/situation.js").Surroundings]} */
    const [{ rows: attacks, isComplete }, surroundings] = await Promise.all([
      getPages("attacks?under_way=true&limit=1000", 3, signal),
      getSurroundings(signal),
    ]);
    attacks.sort(byUrgency);
    const chosen = new Map(
      chooseForPanels(attacks, panels).map((id) => [
        id,
        panels.get(id) ?? new AttackPanel(String(id), context, () => reload()),
      ]),
    );
    const { tone, text, warnings } = watchState(surroundings.status, context.identity);
    const [last] = await Promise.all([
      attacks.length === 0 ? lastAttack({ ...context, signal }, surroundings) : null,
      ...[...chosen.values()].map((panel) => panel.refresh(signal, surroundings)),
    ]);
    signal.throwIfAborted();
    panels = chosen;

    element.className = `card attacks-now ${attacks.length ? "bad" : last?.mayGoOn && tone !== "bad" ? "warn" : tone}`;
    update(summary, attacks.length ? totals(attacks, isComplete) : text);
    update(remarks, warnings, last?.content);
    update(
      panelBox,
      [...panels.values()].map((panel) => panel.element),
    );
    const others = attacks.filter(({ id }) => !panels.has(id));
    const more = `${count(others.length - MAX_ROWS)} more under way`;
    update(
      rows,
      others.length > 0 && attackTable(others.slice(0, MAX_ROWS), surroundings.blackholes),
      others.length > MAX_ROWS && h("a", { class: "more", href: "#/attacks?under_way=true" }, more),
    );
  });
  return element;
}

/**
 * @param {Api.Attack[]} attacks
 * @param {boolean} isComplete
 */
function totals(attacks, isComplete) {
  const number = h("b", {}, `${isComplete ? "" : "Over "}${countOf(attacks.length, "attack")} under way`);
  if (attacks.length === 1) return number;
  const unstopped = attacks.filter(getsThrough).length;
  const [arriving, dropped] = [
    sumOf(attacks.map((it) => it.arriving)),
    sumOf(attacks.map((it) => it.dropped)),
  ];
  return [
    number,
    unstopped > 0 && `, of which ${count(unstopped)} may be getting through`,
    `. ${bothRates(arriving)} arrives, and ${dropped.packets ? `${bothRates(dropped)} is dropped` : "no drops are seen"}.`,
  ];
}

/**
 * Says what it means that no attack is under way, and what keeps the detector from seeing one.
 * @param {Api.Status} status
 * @param {Api.Identity} identity
 */
function watchState({ detect = [], detector_problem, flows_problem, interfaces = [] }, identity) {
  const state = (
    /** @type {string} */ tone,
    /** @type {string} */ text,
    /** @type {Child} */ warnings = null,
  ) => ({ tone, text, warnings });
  if (identity.prefixes)
    return state(
      "plain",
      "None is reported for your prefixes. This token is not told whether they are watched.",
    );
  if (detect.length === 0)
    return state("warn", "Nothing is watching for attacks: this daemon has no [[detect]] group.");
  const detached = interfaces.filter(({ hook, vrf }) => !hook && !vrf).map(({ name }) => name);
  const problems = [
    detector_problem,
    flows_problem,
    detached.length > 0 && `no traffic is sampled on ${someOf(detached)}`,
  ];
  const warnings = problems.flatMap((text) => (text ? note("bad", text) : []));
  if (warnings.length > 0)
    return state("bad", "None is reported, but the detector may be missing them.", warnings);
  const names = (/** @type {typeof detect} */ groups) => someOf(groups.map(({ name }) => name));
  const [learning, alerting] = [
    detect.filter((it) => it.learning),
    detect.filter((it) => it.mode === "alert"),
  ];
  const text = [
    "none is under way",
    learning.length > 0 &&
      `the detector is still learning the usual traffic of ${names(learning)}, and notices only unmistakable floods there`,
    alerting.length > 0 && `the detector only alerts for ${names(alerting)}`,
  ];
  return state(learning.length ? "info" : "good", text.flatMap((it) => (it ? sentence(it) : [])).join(" "));
}

/**
 * Mentions a recent attack, since one that was ended by hand or is hidden by a blackhole may be going on.
 * @param {PageContext} context
 * @param {import("../attacks/situation.js").Surroundings} surroundings
 */
async function lastAttack(context, surroundings) {
  /** @type {Api.Attack[]} */
  const [attack] = await get("attacks?limit=1", context.signal);
  if (!attack?.end || daemonTime() - Date.parse(attack.end) > RECENT) return null;
  const situation = await getSituation(String(attack.id), context, surroundings);
  const outlasted = rulesByHand(situation).length > 0 || situation.blackholes.length > 0;
  const link = h(
    "a",
    { href: `#/attacks/${attack.id}?view=details` },
    `The last attack, on ${attack.victim}`,
  );
  const content = [
    h(
      "p",
      { class: "hint untrusted" },
      link,
      ", was last seen at ",
      timeText(attack.end),
      `. ${whyEnded(attack, outlasted)}`,
    ),
    protectionRemarks(situation).map(([tone, text]) => note(tone, text)),
  ];
  const hasStopped = attack.end_cause === "learned" || (attack.end_cause === "over" && !outlasted);
  return { content, mayGoOn: !hasStopped };
}
