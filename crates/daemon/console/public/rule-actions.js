// Enforcing and withdrawing a local rule.

import { ask, causeOf } from "./api.js";
import { h } from "./dom.js";
import { notify, ruleText } from "./parts.js";

/**
 * Makes a change, and tells what came of it.
 * @param {string} done
 * @param {Promise<Api.Outcome>} request
 * @returns {Promise<Api.Outcome | undefined>} Nothing if it failed.
 */
export async function change(done, request) {
  try {
    const outcome = await request;
    notify("good", done);
    for (const warning of outcome.warnings) notify("warn", warning);
    return outcome;
  } catch (error) {
    notify("bad", causeOf(error));
    return undefined;
  }
}

/**
 * @param {Api.Rule} rule
 * @param {() => void} after
 */
export function enforceButton({ id }, after) {
  const click = () => change("the rule is enforced", ask("POST", `rules/${id}/enforce`)).then(after);
  return h("button", { type: "button", class: "primary", "data-rule": id, click }, "Enforce");
}

/**
 * @param {Api.Rule} rule
 * @param {() => void} after
 */
export function withdrawButton({ id, rule, observe }, after) {
  const effect = observe
    ? "It is only observed, so no traffic changes."
    : "It stops at once, here and at every neighbour that it was sent to.";
  const click = async () => {
    if (!(await isConfirmed(rule, effect))) return;
    await change("the rule is withdrawn", ask("DELETE", `rules/${id}`));
    after();
  };
  return h(
    "button",
    { type: "button", class: "danger", "data-rule": `${rule} ${observe}`, click },
    "Withdraw",
  );
}

/**
 * @param {string} rule
 * @param {string} effect
 * @returns {Promise<boolean>}
 */
function isConfirmed(rule, effect) {
  return new Promise((resolve) => {
    const close = () => {
      dialog.remove();
      resolve(dialog.returnValue === "withdraw");
    };
    const answer = (/** @type {string} */ value) => () => dialog.close(value);
    const dialog = h(
      "dialog",
      { close, "aria-labelledby": "question" },
      h("h2", { id: "question" }, "Withdraw this rule?"),
      h("p", { class: "well" }, ruleText(rule)),
      h("p", {}, effect),
      h(
        "div",
        { class: "tools" },
        h("button", { type: "button", click: answer("keep") }, "Keep it"),
        h("button", { type: "button", class: "primary danger", click: answer("withdraw") }, "Withdraw it"),
      ),
    );
    document.body.append(dialog);
    dialog.showModal();
  });
}
