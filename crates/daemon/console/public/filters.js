// The fields that filter a list, and the reading of what is typed in them.

import { daemonTime } from "./api.js";
import { codeInput, select } from "./components.js";
import { fullTime } from "./format.js";

const DATE = /^(\d{4})-(\d\d?)-(\d\d?)(?:T|\s+|$)/i;
const TIME = /^(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)?$/;
const WITH_ZONE = /^(.*:\d\d(?:\.\d+)?)\s*(?:Z|UTC|([+-])(\d\d):?(\d\d)?)$/i;

/**
 * Returns a filter's text field, which starts with the value from the URL.
 * @param {URLSearchParams} query
 * @param {string} name
 * @param {string} placeholder
 */
export const filterInput = (query, name, placeholder) =>
  codeInput({ type: "search", name, placeholder, value: query.get(name) });

/**
 * Returns a filter's menu. A value from the URL is added to the choices if it is not among them.
 * @param {URLSearchParams} query
 * @param {string} name
 * @param {[string, string][]} choices
 */
export function filterMenu(query, name, choices) {
  const chosen = query.get(name) ?? "";
  const isKnown = choices.some(([value]) => value === chosen);
  return select(name, isKnown ? choices : [...choices, [chosen, chosen]], chosen);
}

/**
 * Turns the first octets of an IPv4 address into a prefix, so that a list narrows as the user types.
 * @param {string} text
 */
export function asPrefix(text) {
  if (!/^\d{1,3}(\.\d{1,3}){0,2}\.?$/.test(text)) return text;
  const octets = text.split(".").filter(Boolean);
  return `${[...octets, "0", "0", "0"].slice(0, 4).join(".")}/${8 * octets.length}`;
}

/**
 * Turns a date or a time into UTC, for the daemon. It is in the browser's zone unless it names one, and
 * a time with no date is the last that has passed. A length of time, such as `2h`, is left as it is.
 * @param {string} text
 * @returns {string | null} Null if there is no such date or time.
 */
export function asUtc(text) {
  if (!/[-:/]/.test(text)) return text;
  const [hasZone, local = text, sign, zoneHours = 0, zoneMinutes = 0] = text.match(WITH_ZONE) ?? [];
  const date = local.match(DATE);
  const time = (local.slice(date?.[0].length) || "0:00").match(TIME);
  if (!time || (hasZone && !date)) return null;
  const [hours = 0, minutes = 0, seconds = 0] = time.slice(1).map((part) => Number(part ?? 0));
  if (hours > 23 || minutes > 59 || seconds > 59) return null;

  const moment = new Date(daemonTime());
  if (date) {
    const [year = 0, month = 0, day = 0] = date.slice(1).map(Number);
    const inUtc = new Date(Date.UTC(year, month - 1, day, hours, minutes, seconds));
    // A day that does not exist would run over into the next month.
    if (inUtc.getUTCMonth() !== month - 1 || year < 1970) return null;
    const offset = (Number(zoneHours) * 60 + Number(zoneMinutes)) * (sign === "-" ? -60_000 : 60_000);
    moment.setTime(hasZone ? +inUtc - offset : +new Date(year, month - 1, day, hours, minutes, seconds));
  } else if (moment.setHours(hours, minutes, seconds, 0) > daemonTime()) {
    moment.setDate(moment.getDate() - 1);
  }
  return new Date(Math.max(0, +moment)).toISOString().replace(".000", "");
}

/**
 * Turns what `asUtc` gave back into the browser's zone. Any other text is left as it is.
 * @param {string} text
 */
export function asLocal(text) {
  if (asUtc(text) !== text || !text.endsWith("Z")) return text;
  const local = fullTime(text);
  // When the clocks go back, an hour comes twice.
  return asUtc(local) === text ? local : text;
}
