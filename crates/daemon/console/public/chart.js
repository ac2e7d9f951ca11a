// The chart of the last hour's traffic, and the sparklines of single rules.

import { card, empty, figure } from "./components.js";
import { h, svg, update } from "./dom.js";
import { rate, timeOfDay, withSiPrefix } from "./format.js";

const HOUR = 3600;
const HEIGHT = 220;
/** @type {[Api.SeriesName, string][]} */
const SERIES = [
  ["passed", "Passed"],
  ["dropped", "Dropped"],
  ["limited", "Over a limit"],
  ["matched", "Matched by your rules"],
];

/** @param {string} name */
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

/**
 * Returns a group of buttons, of which exactly one is pressed.
 * @template Value
 * @param {string} title
 * @param {[Value, string][]} choices
 * @param {(value: Value) => void} onChoose
 */
function toggle(title, choices, onChoose) {
  const buttons = choices.map(([value, label], index) => {
    const click = () => {
      for (const [other, button] of buttons.entries()) button.ariaPressed = String(other === index);
      onChoose(value);
    };
    return h("button", { type: "button", "aria-pressed": String(index === 0), click }, label);
  });
  return h("div", { class: "toggle", role: "group", "aria-label": title }, buttons);
}

/** @param {(unit: Api.Unit) => void} onChoose */
export const unitToggle = (onChoose) =>
  toggle(
    "Unit",
    [
      ["packets", "Packets"],
      ["bits", "Bits"],
    ],
    onChoose,
  );

/** A card with the traffic chart. Above the chart are the latest rates, or those under the pointer. */
export class TrafficChart {
  /** @type {Api.Unit} */
  #unit = "packets";
  #window = HOUR;
  /** @type {Api.Traffic | undefined} */
  #traffic;
  /** @type {import("uplot") | undefined} */
  #plot;
  #figures = h("div", { class: "figures" });
  #canvas = h("div", { class: "chart", role: "img", "aria-label": "A chart of the rates above, over time" });
  #tools = h(
    "div",
    { class: "tools" },
    unitToggle((unit) => {
      this.#unit = unit;
      this.#draw();
    }),
    toggle(
      "Period",
      [
        [HOUR, "Last hour"],
        [300, "5 min"],
      ],
      (seconds) => {
        this.#window = seconds;
        this.#draw();
      },
    ),
  );
  element = card("Traffic", [this.#figures, this.#canvas], this.#tools);

  /** @param {AbortSignal} signal */
  constructor(signal) {
    const sizes = new ResizeObserver(() =>
      this.#plot?.setSize({ width: this.#canvas.clientWidth, height: HEIGHT }),
    );
    sizes.observe(this.#canvas);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.#draw(), { signal });
    signal.addEventListener("abort", () => {
      sizes.disconnect();
      this.#plot?.destroy();
    });
  }

  /** The time of the chart's last point. */
  get since() {
    return this.#traffic?.times.at(-1);
  }

  /** @param {Api.Traffic} later The points after `since`. */
  extend(later) {
    // The daemon's clock was set back: start again, so that the next request fetches the whole hour.
    if (later.now < (this.since ?? 0)) return this.clear();
    const earlier = this.#traffic;
    const lastExpired = earlier?.times.findLastIndex((time) => time < later.now - HOUR) ?? -1;
    const join = (/** @type {number[] | undefined} */ old, /** @type {number[]} */ added) => [
      ...(old?.slice(lastExpired + 1) ?? []),
      ...added,
    ];
    this.#traffic = { ...later, times: join(earlier?.times, later.times) };
    for (const [name] of SERIES) {
      const [old, added] = [earlier?.[name], later[name]];
      this.#traffic[name] = added && {
        packets: join(old?.packets, added.packets),
        bits: join(old?.bits, added.bits),
      };
    }
    this.#draw();
  }

  /** Discards all points, for when the daemon has restarted with a new history. */
  clear() {
    this.#traffic = undefined;
  }

  get #series() {
    return SERIES.filter(([name]) => this.#traffic?.[name]);
  }

  #draw() {
    const traffic = this.#traffic;
    if (!traffic) return;
    this.#canvas.hidden = this.#tools.hidden = this.#series.length === 0;
    if (this.#canvas.hidden) {
      update(
        this.#figures,
        empty("This daemon filters no interface. It passes rules on, and sees no traffic."),
      );
      return;
    }
    this.#plot ??= new uPlot(this.#options(), [], this.#canvas);
    this.#plot.setData([traffic.times, ...this.#series.map(([name]) => traffic[name]?.[this.#unit] ?? [])]);
    this.#drawFigures();
  }

  #drawFigures() {
    const cursorIndex = this.#plot?.cursor.idx;
    const time = this.#traffic?.times.at(cursorIndex ?? -1);
    const figures = this.#series.map(([name, label]) => {
      const value = (/** @type {Api.Unit} */ unit) =>
        rate(this.#traffic?.[name]?.[unit].at(cursorIndex ?? -1), unit);
      const when =
        typeof cursorIndex === "number" && time !== undefined ? ` at ${timeOfDay(time * 1000)}` : "";
      return figure(
        label + when,
        value(this.#unit),
        value(this.#unit === "packets" ? "bits" : "packets"),
        name,
      );
    });
    update(this.#figures, figures);
  }

  /** @returns {import("uplot").Options} */
  #options() {
    const font = `12px ${getComputedStyle(document.body).fontFamily}`;
    const axis = { font, stroke: () => colour("muted"), ticks: { show: false } };
    // The axis shrinks to the history that exists, so that a new daemon's few minutes fill the chart.
    const period = () => {
      const { now = 0, times = [] } = this.#traffic ?? {};
      return /** @type {[number, number]} */ ([
        Math.max(now - this.#window, Math.min(times[0] ?? now, now - 120)),
        now,
      ]);
    };
    return {
      width: this.#canvas.clientWidth,
      height: HEIGHT,
      legend: { show: false },
      cursor: { y: false, drag: { x: false }, points: { show: false } },
      hooks: { setCursor: [() => this.#drawFigures()] },
      scales: { x: { range: period }, y: { range: (_plot, _min, max) => [0, Math.max(10, max * 1.1)] } },
      axes: [
        {
          ...axis,
          size: 30,
          space: 80,
          grid: { show: false },
          values: (_plot, times, _axis, _space, step) =>
            times.map((time) => timeOfDay(time * 1000).slice(0, step < 60 ? 8 : 5)),
        },
        {
          ...axis,
          size: 52,
          space: 40,
          grid: { stroke: () => colour("line"), width: 1 },
          values: (_plot, values) => values.map((value) => withSiPrefix(value, "").trim()),
        },
      ],
      series: [
        {},
        ...this.#series.map(([name]) => ({
          stroke: () => colour(name),
          // Overlapping fills are hard to read, so only the dropped or matched traffic is filled.
          fill: name === "dropped" || name === "matched" ? () => `${colour(name)}1f` : undefined,
          width: 2,
          points: { show: false },
        })),
      ],
    };
  }
}

/** @param {number[]} values */
export function sparkline(values) {
  const [max, last] = [Math.max(1, ...values), Math.max(1, values.length - 1)];
  const line = values.map((value, index) => `${index},${(29 - (27 * value) / max).toFixed(1)}`).join(" ");
  const svgElement = svg("svg", {
    class: "sparkline",
    viewBox: `0 0 ${last} 30`,
    preserveAspectRatio: "none",
    "aria-hidden": "true",
  });
  svgElement.append(svg("polygon", { points: `0,30 ${line} ${last},30` }), svg("polyline", { points: line }));
  return svgElement;
}
