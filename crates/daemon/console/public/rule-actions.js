// The buttons that enforce and withdraw a local rule.

import { actionButton, confirmAction } from "./actions.js";
import { errorMessage, request } from "./api.js";
import { ruleText } from "./components.js";
import { h } from "./dom.js";
import { notify, notifyWarnings } from "./notices.js";
import { isOwnHolder } from "./rule-origin.js";

/**
 * Waits for a request that changes a rule, and shows its success, warnings or error as notices.
 * @param {string} successMessage
 * @param {Promise<Api.ChangeResult>} pending
 */
async function reportChange(successMessage, pending) {
  try {
    const { warnings } = await pending;
    notify("good", successMessage);
    notifyWarnings(warnings);
  } catch (error) {
    notify("bad", errorMessage(error));
  }
}

/**
 * @param {Api.Rule} rule
 * @param {() => unknown} onDone
 */
export function enforceButton({ id }, onDone) {
  const enforce = () =>
    reportChange("the rule is enforced", request("POST", `rules/${id}/enforce`)).then(onDone);
  return actionButton("Enforce", `enforce ${id}`, enforce, { class: "primary" });
}

/**
 * @param {Api.Rule} rule
 * @param {Api.Identity} identity
 * @param {() => unknown} onDone
 */
export function withdrawButton({ id, rule, observe, holders }, identity, onDone) {
  // A plain delete spares the other holders. A token with prefixes knows only of its own hold.
  const others = identity.prefixes ? [] : holders.filter((name) => !isOwnHolder(name, identity));
  const allHolders = others.length > 0 && others.length === holders.length;
  const wholeEffect = observe
    ? "It is only observed, so no traffic changes."
    : "It stops at once, here and at every neighbour that it was sent to.";
  const stays = others.length > 0 && !allHolders;
  const whose = allHolders ? `It is held by ${others.join(", ")}, and not by you. ` : "";
  const effect = stays ? `The rule stays, as it is also held by ${others.join(", ")}.` : whose + wholeEffect;
  const done = stays ? "one hold on the rule is deleted" : "the rule is withdrawn";
  const withdraw = async () => {
    const body = [h("p", { class: "well" }, ruleText(rule)), h("p", {}, effect)];
    const question = { title: "Withdraw this rule?", body, confirm: "Withdraw it", cancel: "Keep it" };
    if (!(await confirmAction(question))) return;
    await reportChange(done, request("DELETE", `rules/${id}?all_holders=${allHolders}`));
    await onDone();
  };
  const attributes = { class: "danger", "data-rule": `${rule} ${observe} ${holders}` };
  return actionButton("Withdraw", `withdraw ${id}`, withdraw, attributes);
}
