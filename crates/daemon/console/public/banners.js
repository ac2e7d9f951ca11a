// The banners above every page, which say that the daemon does not answer or that it has restarted.

import { connection, daemonStart, token } from "./api.js";
import { h, update } from "./dom.js";
import { dateAndTime, timeOfDay } from "./format.js";

const offline = /** @type {HTMLElement} */ (document.getElementById("offline"));
const restarted = /** @type {HTMLElement} */ (document.getElementById("restarted"));
/** The restarts that the console has seen since the banner was dismissed. */
let restarts = 0;

function dismissRestarts() {
  restarts = 0;
  update(restarted);
}

export function clearBanners() {
  update(offline);
  dismissRestarts();
}

connection.addEventListener("offline", () => {
  if (!token.get() || offline.hasChildNodes()) return;
  const since = `The daemon has not answered since ${timeOfDay(Date.now())}.`;
  update(offline, h("b", {}, since), " What you see may be out of date. Trying again…");
});
connection.addEventListener("online", () => update(offline));
connection.addEventListener("restarted", () => {
  restarts += 1;
  const what = restarts === 1 ? "restarted" : `has restarted ${restarts} times, most recently`;
  const when = h("b", {}, `The daemon ${what} at ${dateAndTime(daemonStart())}.`);
  update(
    restarted,
    h("span", {}, when, " Its counters, samples and chart began again then."),
    h("button", { type: "button", click: dismissRestarts }, "Dismiss"),
  );
});
