// Buttons and forms that change something: each runs once at a time, and may ask for confirmation first.

import { errorMessage } from "./api.js";
import { h } from "./dom.js";
import { clearNotices, notify } from "./notices.js";

/**
 * The keys of the actions in progress. They are kept here, because a poll may replace a button at any time.
 * @type {Set<string>}
 */
const running = new Set();

/**
 * Runs `action` unless one with the same key is in progress, and shows what it throws as a notice.
 * @param {string} key
 * @param {() => unknown} action
 */
async function runOnce(key, action) {
  if (running.has(key)) return;
  const markButtons = (/** @type {string | null} */ isDisabled) => {
    for (const button of document.querySelectorAll("button"))
      if (button.dataset.action === key) button.ariaDisabled = isDisabled;
  };
  running.add(key);
  markButtons("true");
  clearNotices();
  try {
    await action();
  } catch (error) {
    // Leaving the page aborts an action's reads, which is no failure.
    const isAborted = error instanceof DOMException && error.name === "AbortError";
    if (!isAborted) notify("bad", errorMessage(error));
  } finally {
    running.delete(key);
    markButtons(null);
  }
}

/**
 * Returns a button that is disabled until the promise of `action` settles, as are all buttons with its key.
 * @param {string} label
 * @param {string} key Names the action and its object, such as `withdraw ID`. `update` keeps an old button
 *   with its old `action`, so whatever `action` depends on must show in the key or in `attributes`.
 * @param {() => unknown} action
 * @param {import("./dom.js").Attributes} [attributes]
 */
export function actionButton(label, key, action, attributes) {
  // Unlike `disabled`, `aria-disabled` leaves the keyboard's focus on the button.
  const state = { "data-action": key, "aria-disabled": running.has(key) && "true" };
  return h("button", { type: "button", ...attributes, ...state, click: () => runOnce(key, action) }, label);
}

/**
 * Returns a `submit` listener that ignores the form until the promise of `action` settles. A button with
 * `data-action` set to the key is disabled meanwhile.
 * @param {string} key
 * @param {() => unknown} action
 */
export function submitOnce(key, action) {
  return (/** @type {Event} */ event) => {
    event.preventDefault();
    runOnce(key, action);
  };
}

/**
 * Asks a question in a modal dialog. Escape, or leaving the page, answers no.
 * @param {object} question
 * @param {string} question.title
 * @param {Child} question.body What will happen.
 * @param {string} question.confirm The label of the button that goes ahead.
 * @param {string} [question.cancel]
 * @param {boolean} [question.isDangerous]
 * @returns {Promise<boolean>}
 */
export function confirmAction({ title, body, confirm, cancel = "Cancel", isDangerous = true }) {
  return new Promise((resolve) => {
    const answer = (/** @type {string} */ value) => () => dialog.close(value);
    const refuse = answer("no");
    const close = () => {
      removeEventListener("hashchange", refuse);
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
    const style = isDangerous ? "primary danger" : "primary";
    const dialog = h(
      "dialog",
      { close, "aria-labelledby": "question" },
      h("h2", { id: "question" }, title),
      body,
      h(
        "div",
        { class: "tools" },
        h("button", { type: "button", click: refuse }, cancel),
        h("button", { type: "button", class: style, click: answer("yes") }, confirm),
      ),
    );
    addEventListener("hashchange", refuse);
    document.body.append(dialog);
    dialog.showModal();
  });
}

// An action may be over before the second click of a double click, which would then repeat it, or press
// the button of a dialog or of another page that has appeared under the pointer.
addEventListener(
  "click",
  (event) => {
    if (event.detail < 2 || !(event.target instanceof Element)) return;
    if (!event.target.closest("[data-action], [type=submit], dialog button, a.button")) return;
    event.preventDefault();
    event.stopPropagation();
  },
  { capture: true },
);
