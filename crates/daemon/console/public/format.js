// Formats numbers, times and messages for display.

import { daemonTime } from "./api.js";

/** @param {number} number */
export const count = (number) => number.toLocaleString("en-US");

/**
 * @param {number} number
 * @param {string} noun
 */
export const countOf = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {number} rules */
export const rulesAre = (rules) => `${countOf(rules, "rule")} ${rules === 1 ? "is" : "are"}`;

/**
 * Joins the first `limit` names, and says how many more there are. A single one more is named too.
 * @param {string[]} names
 */
export const someOf = (names, limit = 3) =>
  names.length > limit + 1
    ? `${names.slice(0, limit).join(", ")} and ${count(names.length - limit)} more`
    : names.join(", ");

/**
 * Formats a number with three digits and an SI prefix, as rule text writes rates.
 * @param {number} number
 * @param {string} unit
 */
export function withSiPrefix(number, unit) {
  const rounded = Number(number.toPrecision(3));
  const step = Math.min(5, Math.max(0, Math.floor(Math.log10(rounded) / 3)));
  const digits = Number((rounded / 1000 ** step).toFixed(2));
  return `${digits} ${["", "k", "M", "G", "T", "P"][step]}${unit}`;
}

/**
 * @param {number | undefined} number A rate that has not been measured is shown as a dash.
 * @param {Api.Unit} unit
 */
export const rate = (number, unit) =>
  number === undefined ? "–" : withSiPrefix(number, unit === "packets" ? "pps" : "bit/s");

/** @param {number} seconds */
export function duration(seconds) {
  const minutes = Math.floor(seconds / 60);
  const hours = Math.floor(minutes / 60);
  if (minutes < 1) return `${Math.floor(seconds)} s`;
  if (hours < 1) return `${minutes} min`;
  if (hours < 24) return `${hours} h${minutes % 60 ? ` ${minutes % 60} min` : ""}`;
  return `${Math.floor(hours / 24)} d${hours % 24 ? ` ${hours % 24} h` : ""}`;
}

/** @param {string} time */
export const secondsUntil = (time) => Math.max(0, Date.parse(time) - daemonTime()) / 1000;

/** @param {string} time */
export const secondsSince = (time) => Math.max(0, daemonTime() - Date.parse(time)) / 1000;

/** The name of the browser's zone, in which the console shows every time. */
export const zoneName = () => Intl.DateTimeFormat().resolvedOptions().timeZone;

/**
 * Formats the time of day in the browser's zone.
 * @param {string | number} time
 */
export const timeOfDay = (time) => new Date(time).toLocaleTimeString("en-GB");

/** @param {string | number} time */
const isoDate = (time) => new Date(time).toLocaleDateString("sv-SE");

/** @param {string | number} time */
export const fullTime = (time) => `${isoDate(time)} ${timeOfDay(time)}`;

/**
 * Formats the time of day, with the date before it unless that is today.
 * @param {string} time
 */
export const dateAndTime = (time) =>
  isoDate(time) === isoDate(daemonTime()) ? timeOfDay(time) : fullTime(time);

/**
 * Adds the capital letter and the full stop that the API's messages lack.
 * @param {string} text
 */
export const sentence = (text) =>
  `${text.charAt(0).toUpperCase()}${text.slice(1)}${/[.?!]$/.test(text) ? "" : "."}`;
