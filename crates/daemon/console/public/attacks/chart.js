// The chart of one attack. It is SVG and not uPlot's canvas, so that it prints sharply, at the paper's width
// and in the paper's colours. An attack has at most 120 points.

import { unitToggle } from "../chart.js";
import { h, svg, update } from "../dom.js";
import { dateAndTime, rate, timeOfDay, withSiPrefix } from "../format.js";
import { knownUsual } from "./rates.js";
import { closingTime, stepText } from "./timeline.js";

/** @typedef {import("./timeline.js").Step} Step */

/** The shortest time that the chart spans, in milliseconds. */
const MIN_SPAN = 10_000;
/** @type {[Step["kind"], string][]} */
const MARKERS = [
  ["suggested", "Suggested"],
  ["rule", "Rule added"],
  ["blackhole", "Blackhole added"],
  ["rule-lifted", "Rule lifted"],
  ["blackhole-lifted", "Blackhole lifted"],
];

/**
 * Rounds up to a number whose half is a round number too.
 * @param {number} number
 */
function roundUp(number) {
  const power = 10 ** Math.floor(Math.log10(number));
  return power * ([1, 1.2, 1.6, 2, 3, 4, 5, 6, 8].find((it) => it * power >= number) ?? 10);
}

export class AttackChart {
  /** @type {Api.Unit} */
  #unit = "packets";
  #draw = () => {};
  #legend = h("ul", { class: "legend" });
  #plot = h("div", { class: "plot" });
  element = h(
    "div",
    { class: "attack-chart" },
    h(
      "div",
      { class: "tools" },
      this.#legend,
      unitToggle((unit) => {
        this.#unit = unit;
        this.#draw();
      }),
    ),
    this.#plot,
  );

  /**
   * @param {Api.AttackDetail} attack
   * @param {Step[]} steps
   */
  show(attack, steps) {
    this.#draw = () => {
      // What was lifted long after the attack would squeeze the flood into a corner.
      const shown = steps.filter(({ time }) => time <= closingTime(attack));
      update(this.#legend, legend(attack, shown, this.#unit));
      update(this.#plot, plot(attack, shown, this.#unit));
    };
    this.#draw();
  }
}

/**
 * @param {Api.Attack} attack
 * @param {Step[]} steps
 * @param {Api.Unit} unit
 */
function legend(attack, steps, unit) {
  const item = (/** @type {string} */ style, /** @type {string} */ text) => h("li", { class: style }, text);
  const markers = MARKERS.map(([kind, label]) => {
    const [first, second] = steps.filter((step) => step.kind === kind);
    return first && item(`marker at-${kind}`, second ? label : `${label} ${timeOfDay(first.time)}`);
  });
  const usual = knownUsual(attack);
  return [
    item("passed", "Arriving"),
    item("dropped", "Dropped"),
    usual && item("usual", `Usual ${rate(usual[unit], unit)}`),
    markers,
  ];
}

/**
 * @param {Api.AttackDetail} attack
 * @param {Step[]} steps
 * @param {Api.Unit} unit
 */
function plot(attack, steps, unit) {
  const points = attack.history.map((point) => ({ ...point, time: 1000 * point.time }));
  if (points.length === 0) return h("p", { class: "empty" }, "No rates have been recorded.");
  const usual = knownUsual(attack)?.[unit];
  const from = Date.parse(attack.start);
  const to = Math.max(from + MIN_SPAN, ...[...points, ...steps].map(({ time }) => time));
  const top = roundUp(Math.max(10, usual ?? 0, ...points.map(({ arriving }) => arriving[unit])));
  const x = (/** @type {number} */ time) => ((100 * Math.max(0, time - from)) / (to - from)).toFixed(2);
  const y = (/** @type {number} */ value) => (100 - (100 * value) / top).toFixed(2);

  const series = (/** @type {"arriving" | "dropped"} */ name, /** @type {string} */ style) => {
    const corners = points.map((point) => `${x(point.time)},${y(point[name][unit])}`);
    // The first point is the mean since the start.
    const line = `0,${y(points[0]?.[name][unit] ?? 0)} ${corners.join(" ")}`;
    const area = `0,100 ${line} ${x(points.at(-1)?.time ?? to)},100`;
    return svg("g", { class: style }, svg("polygon", { points: area }), svg("polyline", { points: line }));
  };
  const level = (/** @type {number} */ value, /** @type {string} */ style) =>
    svg("line", { class: style, x1: "0", x2: "100%", y1: `${y(value)}%`, y2: `${y(value)}%` });
  const yAxis = [0, top / 2, top].map((value) => [
    level(value, "grid"),
    svg(
      "text",
      { class: "y", x: "-6", y: `${y(value)}%` },
      withSiPrefix(value, value === top ? { packets: "pps", bits: "bit/s" }[unit] : ""),
    ),
  ]);
  const xAxis = ["start", "middle", "end"].map((anchor, index) => {
    const time = new Date(from + ((to - from) * index) / 2).toISOString();
    const label =
      to - from > 12 * 3600_000 ? dateAndTime(time).replace(/^\d{4}-|:\d\d$/g, "") : timeOfDay(time);
    return svg("text", { x: `${50 * index}%`, y: "100%", dy: "17", "text-anchor": anchor }, label);
  });
  const readings = points.map(({ time, arriving, dropped }, index) => {
    const left = x(points[index - 1]?.time ?? from);
    const text = `${timeOfDay(time)}: ${rate(arriving[unit], unit)} arriving, ${rate(dropped[unit], unit)} dropped`;
    const width = (Number(x(time)) - Number(left)).toFixed(2);
    return svg("rect", { x: `${left}%`, width: `${width}%`, height: "100%" }, svg("title", {}, text));
  });
  const markers = steps.map((step) => {
    const at = `${x(step.time)}%`;
    return svg(
      "g",
      { class: `marker at-${step.kind}` },
      svg("title", {}, `${timeOfDay(step.time)}: ${stepText(step)}`),
      svg("line", { x1: at, x2: at, y1: "-5", y2: "100%" }),
      svg("circle", { cx: at, cy: "-7", r: "4" }),
    );
  });
  return svg(
    "svg",
    { role: "img", "aria-label": "A chart of the traffic that arrived and that was dropped, over time" },
    yAxis,
    xAxis,
    svg(
      "svg",
      { viewBox: "0 0 100 100", preserveAspectRatio: "none" },
      series("arriving", "passed"),
      series("dropped", "dropped"),
    ),
    usual !== undefined && level(usual, "usual"),
    svg("g", {}, readings),
    svg("g", {}, markers),
  );
}
