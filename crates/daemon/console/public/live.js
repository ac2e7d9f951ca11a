// Keeping a page up to date.

import { causeOf, hasStatus } from "./api.js";
import { update } from "./dom.js";
import { note } from "./parts.js";

/**
 * Does `work` now, and again `pause` ms after each time, while the page is open and in view. A fault is shown in
 * `place`; the loss of the daemon is not, as the banner tells of that.
 * @param {AbortSignal} signal
 * @param {number} pause
 * @param {Element} place
 * @param {(signal: AbortSignal) => Promise<void>} work
 * @returns {() => void} Starts afresh at once, giving up what is under way.
 */
export function live(signal, pause, place, work) {
  let round = new AbortController();
  let timer = 0;
  const stop = () => {
    round.abort();
    clearTimeout(timer);
  };
  const start = async () => {
    stop();
    if (signal.aborted) return;
    round = new AbortController();
    const own = round.signal;
    try {
      await work(own);
      if (!own.aborted) update(place);
    } catch (error) {
      if (!own.aborted && !hasStatus(error, 0)) update(place, note("bad", causeOf(error)));
    }
    if (!own.aborted && !document.hidden) timer = setTimeout(start, pause);
  };
  signal.addEventListener("abort", stop);
  document.addEventListener("visibilitychange", () => (document.hidden ? stop() : start()), { signal });
  start();
  return start;
}

/**
 * Calls `work` once typing has paused.
 * @param {() => unknown} work
 */
export function afterTyping(work) {
  let timer = 0;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(work, 200);
  };
}
