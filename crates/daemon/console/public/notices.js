// The notices in the corner, which say how an action went.

import { messageText } from "./components.js";
import { h } from "./dom.js";

const MAX_NOTICES = 3;

/** Removes all notices, so that none is taken for the result of the action that follows. */
export const clearNotices = () => document.getElementById("notices")?.replaceChildren();

/**
 * Shows a notice. An error stays until it is dismissed or the next action starts, and others go by themselves.
 * @param {import("./components.js").Tone} tone
 * @param {string} text
 */
export function notify(tone, text) {
  const area = document.getElementById("notices");
  if (!area) return;
  const close = h("button", { type: "button", "aria-label": "Dismiss", click: () => notice.remove() }, "×");
  const notice = h("div", { class: `notice ${tone}` }, h("span", {}, messageText(text)), close);
  for (const old of [...area.children]) if (old.isEqualNode(notice)) old.remove();
  area.append(notice);
  if (area.children.length > MAX_NOTICES)
    (area.querySelector(".good") ?? area.querySelector(".notice:not(.bad)") ?? area.firstChild)?.remove();
  if (tone !== "bad") setTimeout(() => notice.remove(), tone === "good" ? 5000 : 20_000);
}

/** @param {string[]} warnings */
export function notifyWarnings(warnings) {
  for (const warning of warnings) notify("warn", warning);
}
