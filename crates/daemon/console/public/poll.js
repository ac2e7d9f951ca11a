// Timers that refresh a page and that delay a reaction to typing.

import { connection, errorMessage, hasStatus } from "./api.js";
import { note } from "./components.js";
import { update } from "./dom.js";

/**
 * Runs `task` now, and again `intervalMs` after each run, while the page is open and visible. Errors are shown
 * in `errorBox`, except that an unreachable daemon is left to the offline banner. A restart of the daemon
 * runs it at once, so that no part of the page stays with the old daemon's figures.
 * @param {AbortSignal} signal
 * @param {number | ((runMs: number) => number)} intervalMs A function is told how long the last run took.
 * @param {Element} errorBox
 * @param {(signal: AbortSignal) => Promise<void>} task
 * @returns {() => void} A function that aborts the current run and starts a new one.
 */
export function poll(signal, intervalMs, errorBox, task) {
  let currentRun = new AbortController();
  let timer = 0;
  const stop = () => {
    currentRun.abort();
    clearTimeout(timer);
  };
  const start = async () => {
    stop();
    if (signal.aborted) return;
    currentRun = new AbortController();
    const [runSignal, began] = [currentRun.signal, performance.now()];
    try {
      await task(runSignal);
      if (!runSignal.aborted) update(errorBox);
    } catch (error) {
      if (!runSignal.aborted && !hasStatus(error, 0)) update(errorBox, note("bad", errorMessage(error)));
    }
    const wait = typeof intervalMs === "number" ? intervalMs : intervalMs(performance.now() - began);
    if (!runSignal.aborted && !document.hidden) timer = setTimeout(start, wait);
  };
  signal.addEventListener("abort", stop);
  document.addEventListener("visibilitychange", () => (document.hidden ? stop() : start()), { signal });
  connection.addEventListener("restarted", start, { signal });
  start();
  return start;
}

/**
 * The interval of a poll that makes the daemon read every rule. It is 20 times as long as the last run,
 * from `minMs` to 20 seconds, so that an open page takes little of a large daemon's time.
 * @param {number} minMs
 */
export const scanInterval = (minMs) => (/** @type {number} */ runMs) =>
  Math.min(20_000, Math.max(minMs, 20 * runMs));

/**
 * Returns a listener that calls `task` once its events have paused for 200 ms.
 * @param {() => unknown} task
 */
export function debounce(task) {
  let timer = 0;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(task, 200);
  };
}
