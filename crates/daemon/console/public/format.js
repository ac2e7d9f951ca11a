// Numbers and times in words.

import { daemonTime } from "./api.js";

/** @param {number} number */
export const count = (number) => number.toLocaleString("en-US");

/**
 * @param {number} number
 * @param {string} noun
 */
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/**
 * Three digits and a prefix, as rule text writes rates.
 * @param {number} number
 * @param {string} unit
 */
export function scaled(number, unit) {
  const rounded = Number(number.toPrecision(3));
  const step = Math.min(5, Math.max(0, Math.floor(Math.log10(rounded) / 3)));
  const digits = Number((rounded / 1000 ** step).toFixed(2));
  return `${digits} ${["", "k", "M", "G", "T", "P"][step]}${unit}`;
}

/**
 * @param {number} number
 * @param {Api.Unit} unit
 */
export const rate = (number, unit) => scaled(number, unit === "packets" ? "pps" : "bit/s");

/** @param {number} seconds */
export function span(seconds) {
  const minutes = Math.floor(seconds / 60);
  const hours = Math.floor(minutes / 60);
  if (minutes < 1) return `${Math.floor(seconds)} s`;
  if (hours < 1) return `${minutes} min`;
  if (hours < 24) return `${hours} h${minutes % 60 ? ` ${minutes % 60} min` : ""}`;
  return `${Math.floor(hours / 24)} d${hours % 24 ? ` ${hours % 24} h` : ""}`;
}

/** @param {string} time */
export const secondsUntil = (time) => Math.max(0, Date.parse(time) - daemonTime()) / 1000;

/**
 * The time of day in the browser's zone.
 * @param {string | number} time
 */
export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");

/**
 * The same, after its date unless that is today.
 * @param {string} time
 */
export function moment(time) {
  const day = (/** @type {string | number} */ value) => new Date(value).toLocaleDateString("sv-SE");
  return day(time) === day(daemonTime()) ? clock(time) : `${day(time)} ${clock(time)}`;
}

/**
 * The API's sentences begin in lower case and have no full stop.
 * @param {string} text
 */
export const sentence = (text) =>
  `${text.charAt(0).toUpperCase()}${text.slice(1)}${/[.?!]$/.test(text) ? "" : "."}`;
