// Makes the changes that the rule editor has checked, and says how far it got.

import { errorMessage, hasStatus, request } from "./api.js";
import { notify, notifyWarnings } from "./notices.js";
import { sendChange } from "./rule-dry-run.js";

/**
 * Adds rules in order, and throws at the first that fails.
 * @param {import("./rule-dry-run.js").Change[]} changes
 * @param {boolean} observe
 * @returns {Promise<string>} The address of the page that shows the result.
 */
export async function addRules(changes, observe) {
  /** @type {Api.AddResult[]} */
  const added = [];
  try {
    for (const change of changes) added.push(await sendChange(change, { observe }));
  } catch (error) {
    if (changes.length === 1) throw error;
    const progress = `${added.length} of ${changes.length} rules were added, and then rule ${added.length + 1} failed`;
    throw new Error(`${progress}: ${errorMessage(error)}`);
  }
  const subject = added.length === 1 ? "the rule is" : `${added.length} rules are`;
  notify("good", `${subject} ${observe ? "being observed" : "added"}`);
  notifyWarnings(added.flatMap(({ warnings }) => warnings));
  return added.length === 1 ? `#/rules/${added[0]?.id}` : "#/rules?from=local";
}

/**
 * Saves an edit. A rule with a new match is added before the old one is withdrawn, so that no packet slips between.
 * @param {import("./rule-dry-run.js").Change} change
 * @param {string} oldId
 * @param {boolean} withdrawOld
 * @returns {Promise<string>} The address of the page that shows the result.
 */
export async function saveEdit(change, oldId, withdrawOld) {
  /** @type {Api.AddResult} */
  const saved = await sendChange(change, {}).catch((error) => {
    const outcome = hasStatus(error, 0) ? "the old rule is not withdrawn" : "the old rule stays as it was";
    throw new Error(`${errorMessage(error)}; ${outcome}`);
  });
  notifyWarnings(saved.warnings);
  if (saved.id === oldId)
    notify("good", saved.observe ? "the rule is saved, and still observed" : "the rule is saved");
  else if (!withdrawOld) notify("good", "the new rule is added, and the old one stays");
  else await withdrawReplaced(oldId, saved);
  return `#/rules/${saved.id}`;
}

/**
 * @param {string} oldId
 * @param {Api.AddResult} successor
 */
async function withdrawReplaced(oldId, { state }) {
  const stays = `the old rule \`${oldId}\``;
  if (state === "refused" || state === "invalid")
    return notify("bad", `the new rule is ${state}, so ${stays} was not withdrawn`);
  try {
    /** @type {Api.DeleteResult} */
    const { holders, warnings } = await request("DELETE", `rules/${oldId}`);
    if (holders.length === 0) notify("good", "the new rule is added, and the old one is withdrawn");
    notifyWarnings(warnings.map((warning) => `as for the old rule: ${warning}`));
  } catch (error) {
    if (hasStatus(error, 404)) notify("good", "the new rule is added, and the old one was already gone");
    else notify("bad", `the new rule is added, but withdrawing ${stays} failed: ${errorMessage(error)}`);
  }
}
