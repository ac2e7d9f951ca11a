// The buttons that enforce and withdraw a local rule.

import { errorMessage, request } from "./api.js";
import { notify, ruleText } from "./components.js";
import { h } from "./dom.js";

/**
 * Waits for a request that changes a rule, and shows its success, warnings or error as notifications.
 * @param {string} successMessage
 * @param {Promise<Api.ChangeResult>} pending
 * @returns {Promise<Api.ChangeResult | undefined>} Nothing if it failed.
 */
export async function reportChange(successMessage, pending) {
  try {
    const result = await pending;
    notify("good", successMessage);
    for (const warning of result.warnings) notify("warn", warning);
    return result;
  } catch (error) {
    notify("bad", errorMessage(error));
    return undefined;
  }
}

/**
 * @param {Api.Rule} rule
 * @param {() => void} onDone
 */
export function enforceButton({ id }, onDone) {
  const click = () =>
    reportChange("the rule is enforced", request("POST", `rules/${id}/enforce`)).then(onDone);
  return h("button", { type: "button", class: "primary", "data-rule": id, click }, "Enforce");
}

/**
 * @param {Api.Rule} rule
 * @param {Api.Identity} identity
 * @param {() => void} onDone
 */
export function withdrawButton({ id, rule, observe, holders }, identity, onDone) {
  // A plain delete spares lists and customers. A token with prefixes knows only of its own hold.
  const others = identity.prefixes ? [] : holders.filter((name) => /^(list|customer) /.test(name));
  const allHolders = others.length > 0 && others.length === holders.length;
  const wholeEffect = observe
    ? "It is only observed, so no traffic changes."
    : "It stops at once, here and at every neighbour that it was sent to.";
  const stays = others.length > 0 && !allHolders;
  const whose = allHolders ? `It is held by ${others.join(", ")}, and not by you. ` : "";
  const effect = stays ? `The rule stays, as it is also held by ${others.join(", ")}.` : whose + wholeEffect;
  const done = stays ? "one hold on the rule is deleted" : "the rule is withdrawn";
  const click = async () => {
    if (!(await confirmWithdrawal(rule, effect))) return;
    await reportChange(done, request("DELETE", `rules/${id}?all_holders=${allHolders}`));
    onDone();
  };
  return h(
    "button",
    { type: "button", class: "danger", "data-rule": `${rule} ${observe} ${holders}`, click },
    "Withdraw",
  );
}

/**
 * @param {string} rule
 * @param {string} effect
 * @returns {Promise<boolean>}
 */
function confirmWithdrawal(rule, effect) {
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
