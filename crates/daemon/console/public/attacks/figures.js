// An attack's length and rates, as its panel, its row and its report show them.

import { daemonTime } from "../api.js";
import { figure } from "../components.js";
import { duration, rate } from "../format.js";
import { knownUsual } from "./rates.js";

/**
 * How long an attack has lasted, or did until its flood was last seen.
 * @param {Api.Attack} attack
 */
export function lasted({ start, end }) {
  const seconds = Math.floor(Math.max(0, (end ? Date.parse(end) : daemonTime()) - Date.parse(start)) / 1000);
  const rest = seconds > 60 && seconds < 3600 ? seconds % 60 : 0;
  return duration(seconds) + (rest ? ` ${rest} s` : "");
}

/**
 * Renders the rates of an attack: the present ones while it lasts, and then its peaks.
 * @param {Api.Attack} attack
 */
export function attackFigures(attack) {
  /** @type {(series: string, label: string, value: Api.AttackRate | string) => HTMLElement} */
  const show = (series, label, value) =>
    typeof value === "string"
      ? figure(label, value, "", series)
      : figure(label, rate(value.packets, "packets"), rate(value.bits, "bits"), series);
  const dropped = attack.end ? attack.peak_dropped : attack.dropped;
  const usual = knownUsual(attack);
  return [
    show("passed", attack.end ? "Peak arriving" : "Arriving", attack.end ? attack.peak : attack.arriving),
    show("dropped", attack.end ? "Peak dropped" : "Dropped", dropped.packets ? dropped : "none seen"),
    show("usual", "Usual", usual?.packets ? usual : usual ? "none seen" : "unknown"),
  ];
}
