// Finds out whether the daemon counts packets, which it does only if it filters an interface.

import { get } from "./api.js";

/** A `since` for the `traffic` route that leaves out all of the chart's points. */
export const NO_POINTS = String(2 ** 32 - 1);

/**
 * A token with prefixes is not told of the interfaces, but any token gets no series if there is none.
 * @param {Api.Traffic} traffic
 */
export const hasCounters = ({ passed, matched }) => Boolean(passed ?? matched);

/** @param {AbortSignal} signal */
export const getHasCounters = async (signal) =>
  hasCounters(await get(`traffic?limit=1&since=${NO_POINTS}`, signal));
