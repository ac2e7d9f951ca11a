// The report of an attack, which a customer can be shown whoever is signed in. So it names no neighbour, user,
// group or comment, and no address but the victim.

import { actionButton } from "../actions.js";
import { get, getFile } from "../api.js";
import { AttackChart } from "../attacks/chart.js";
import { attackFigures, lasted } from "../attacks/figures.js";
import { destinationOf } from "../attacks/prefix.js";
import { bothRates, knownUsual, percent } from "../attacks/rates.js";
import { getSurroundings } from "../attacks/situation.js";
import { stillBlackholed } from "../attacks/still-blackholed.js";
import { closingTime, stepText, timeline, VictimLog, whyEnded } from "../attacks/timeline.js";
import { card, heading, hint, note, ruleText, table } from "../components.js";
import { h, update } from "../dom.js";
import { countOf, dateAndTime, fullTime, zoneName } from "../format.js";
import { clearNotices } from "../notices.js";
import { poll } from "../poll.js";

/**
 * What the names of the common vectors mean.
 * @type {[RegExp, string][]}
 */
const MEANINGS = [
  [
    /amplification|reflection/,
    "In amplification or reflection, the attacker has other people's servers send their answers to the victim.",
  ],
  [/SYN flood/, "A SYN flood asks for connections that are never completed."],
  [/botnet/, "A botnet is a set of other people's machines that the attacker controls."],
];

/**
 * @param {PageContext} context
 * @returns {Child}
 */
export function attackReport({ identity, pathParam: id, signal }) {
  const [top, errorBox, story, figures, steps, caveats] = [
    h("div"),
    h("div"),
    h("div", { class: "body" }),
    h("div", { class: "figures" }),
    h("div"),
    h("div", { class: "body" }),
  ];
  const [log, chart] = [new VictimLog(), new AttackChart()];
  const cards = h(
    "div",
    { class: "stack", hidden: true },
    card("What happened", story),
    card("The traffic", h("div", { class: "body" }, figures, chart.element)),
    card("What was done", steps),
    card("About these figures", caveats),
  );
  // A notice from an earlier page may be about someone else.
  clearNotices();
  update(top, heading("Attack report"));
  const pageSignal = signal;
  poll(signal, 3000, errorBox, async (signal) => {
    /** @type {Api.AttackDetail} */
    const attack = await get(`attacks/${id}`, signal);
    const [{ blackholes }] = await Promise.all([getSurroundings(signal), log.refresh(attack, signal)]);
    const done = timeline(attack, log.entries);
    const tools = [
      h("a", { class: "button", href: `#/attacks/${id}?view=details` }, "Details"),
      captureButton(attack, pageSignal),
      h("button", { type: "button", click: () => print() }, "Print"),
    ];
    // A rule for one host of a prefix, or against one source, may name another customer's address.
    const own = new Set(
      attack.rules
        .map(({ rule }) => rule)
        .filter((it) => destinationOf(it) === attack.victim && !/ src /.test(it)),
    );
    const offline = stillBlackholed(attack, blackholes, done.steps);
    cards.hidden = false;
    update(top, heading(`Attack on ${attack.victim}`, tools));
    update(
      story,
      offline && h("p", { class: "note warn" }, offline),
      storyOf(attack, done.steps, done.outlasted, Boolean(offline)).map((text) => h("p", {}, text)),
    );
    update(figures, attackFigures(attack));
    chart.show(attack, done.steps);
    update(
      steps,
      stepTable(attack, done.steps, done.outlasted, (subjects) =>
        subjects.filter((it) => own.has(it)).slice(0, 3),
      ),
      !log.isComplete &&
        note("info", "the log is still being read, so steps that were taken by hand may be missing"),
    );
    update(
      caveats,
      caveatsOf(attack, identity).map((text) => hint(text)),
    );
  });
  return h("div", { class: "attack-report" }, top, errorBox, cards);
}

/**
 * The share of the recorded packets that was dropped.
 * @param {Api.AttackDetail} attack
 */
function shareDropped({ history }) {
  const total = (/** @type {"arriving" | "dropped"} */ name) =>
    history.reduce(
      (sum, point, at) =>
        sum + point[name].packets * (point.time - (history[at - 1]?.time ?? point.time - 1)),
      0,
    );
  return total("dropped") / Math.max(1, total("arriving"));
}

/**
 * @param {Api.AttackDetail} attack
 * @param {import("../attacks/timeline.js").Step[]} steps
 * @param {boolean} outlasted
 * @param {boolean} isBlackholed
 */
function storyOf(attack, steps, outlasted, isBlackholed) {
  const { victim, vectors, start, end, peak, peak_dropped, end_cause } = attack;
  const usual = knownUsual(attack);
  const what = end_cause === "learned" ? "Traffic that looked like a flood" : "A flood of unwanted traffic";
  const when = end
    ? `It was last seen at ${fullTime(end)}, after ${lasted(attack)}.`
    : `It is under way, and has lasted ${lasted(attack)} so far.`;
  const usually = usual?.packets
    ? `The usual traffic is ${bothRates(usual)}.`
    : usual
      ? "The usual traffic is too little to measure."
      : "The usual traffic was not known yet.";
  const dropped = peak_dropped.packets
    ? `Of all the packets that were measured, ${percent(shareDropped(attack))} were dropped.`
    : "The measurements show no dropped packets.";
  const blackhole =
    !isBlackholed &&
    steps.some(({ kind }) => kind === "blackhole") &&
    "While a blackhole was in place, it cut off good traffic too.";
  return [
    `${what} began to arrive for ${victim} at ${fullTime(start)}. It consisted of ${new Intl.ListFormat("en-GB").format(vectors)}. ${when}`,
    MEANINGS.flatMap(([name, meaning]) => (name.test(vectors.join()) ? meaning : [])).join(" "),
    `At the peak, ${bothRates(peak)} arrived. ${usually}`,
    [dropped, blackhole, end && whyEnded(attack, outlasted)].filter(Boolean).join(" "),
  ].filter(Boolean);
}

/**
 * @param {Api.AttackDetail} attack
 * @param {Api.Identity} identity
 */
function caveatsOf({ victim, captured }, identity) {
  return [
    `Times are in ${zoneName()} time. Rates are estimated from samples, and “pps” means packets per second.`,
    "Traffic that was dropped before the point of measurement is not counted, and some routers do not report what they drop. Rules from before the attack are not listed, but their drops are counted.",
    victim.includes("/") &&
      `The figures${captured ? " and the packet capture" : ""} cover all of ${victim}, whoever uses its addresses.`,
    identity.customer &&
      "Steps that the network's operator took by hand are not listed, nor is a blackhole that the operator still holds.",
  ].flatMap((text) => text || []);
}

/**
 * Renders the attack's start, the steps against it, and its end.
 * @param {Api.AttackDetail} attack
 * @param {import("../attacks/timeline.js").Step[]} steps
 * @param {boolean} outlasted
 * @param {(subjects: string[]) => string[]} choose Picks the rules and prefixes of a step that are shown.
 */
export function stepTable(attack, steps, outlasted, choose) {
  const subject = (/** @type {string} */ text) =>
    hint(text.includes(" ") ? ruleText(text) : h("code", { class: "untrusted" }, text));
  /** @type {{time: number, content: Child}[]} */
  const rows = [
    { time: Date.parse(attack.start), content: "The flood began." },
    ...steps.map((step) => ({
      time: step.time,
      content: [stepText(step), choose(step.subjects).map(subject)],
    })),
  ];
  if (attack.end)
    rows.push(
      { time: Date.parse(attack.end), content: "The flood was last seen." },
      { time: closingTime(attack), content: `The attack was closed. ${whyEnded(attack, outlasted)}` },
    );
  return table(
    rows.sort((one, other) => one.time - other.time),
    [
      ["Time", "short", ({ time }) => dateAndTime(new Date(time).toISOString())],
      ["What", "main", ({ content }) => content],
    ],
  );
}

/**
 * @param {Api.AttackDetail} attack
 * @param {AbortSignal} signal
 */
export function captureButton({ id, captured }, signal) {
  const save = async () => {
    const url = URL.createObjectURL(await getFile(`attacks/${id}/pcap`, signal));
    h("a", { href: url, download: `attack-${id}.pcap` }).click();
    setTimeout(() => URL.revokeObjectURL(url), 60_000);
  };
  const title = `${countOf(captured, "sampled packet")}, as a pcap file`;
  return captured > 0 && actionButton("Save the packet capture", `capture ${id}`, save, { title });
}
