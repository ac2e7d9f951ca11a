// Timers that refresh a page and that delay a reaction to typing.

import { connection, errorMessage, hasStatus } from "./api.js";
import { note } from "./components.js";
import { update } from "./dom.js";

/**
 * Runs `task` now, and again `intervalMs` after each run, while the page is open and visible. Errors are shown
 * in `errorBox`, except that an unreachable daemon is left to the offline banner. A restart of the daemon
 * runs it at once, so that no part of the page stays with the old daemon's figures.
 * @param {AbortSignal} signal
 * @param {number} intervalMs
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
    const runSignal = currentRun.signal;
    try {
      await task(runSignal);
      if (!runSignal.aborted) update(errorBox);
    } catch (error) {
      if (!runSignal.aborted && !hasStatus(error, 0)) update(errorBox, note("bad", errorMessage(error)));
    }
    if (!runSignal.aborted && !document.hidden) timer = setTimeout(start, intervalMs);
  };
  signal.addEventListener("abort", stop);
  document.addEventListener("visibilitychange", () => (document.hidden ? stop() : start()), { signal });
  connection.addEventListener("restarted", start, { signal });
  start();
  return start;
}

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
