// Ends an attack, which lifts the detector's rules and blackholes.

import { confirmAction } from "../actions.js";
import { get, request } from "../api.js";
import { hint, note, ruleText } from "../components.js";
import { h } from "../dom.js";
import { countOf, someOf } from "../format.js";
import { notify } from "../notices.js";
import { costNote, costOfLifting } from "./cost.js";
import { rulesByHand, standing } from "./situation.js";

/** @typedef {import("./situation.js").Situation} Situation */

const MAX_LISTED = 10;

/**
 * The rules and the blackholed hosts that ending an attack would lift.
 * @param {Api.Attack} attack
 */
export function liftedByEnding(attack) {
  const isEnforced = (/** @type {{state: string}} */ { state }) => state === "enforced";
  return {
    // A rule that this host cannot carry out counts as refused, although neighbours may have it.
    rules: standing(attack, attack.rules).filter(
      (it) => isEnforced(it) || (it.state === "refused" && it.enforcement),
    ),
    hosts: standing(attack, attack.blackholes)
      .filter(isEnforced)
      .map(({ prefix }) => prefix),
  };
}

/**
 * What the user agrees to. It has the rules' vectors and not their matches, which a flood can change every second.
 * @param {Api.Attack} attack
 */
function terms(attack) {
  const { rules, hosts } = liftedByEnding(attack);
  return JSON.stringify([
    attack.victim,
    attack.vectors,
    [...new Set(rules.map(({ vector }) => vector))].sort(),
    hosts,
  ]);
}

/** @param {Situation} situation */
function consequences(situation) {
  const { attack, blackholes } = situation;
  const { rules, hosts } = liftedByEnding(attack);
  const hasOthers =
    rulesByHand(situation).length > 0 ||
    blackholes.some((it) => it.from !== "detector" || it.other_holders.length > 0);
  const stay = hasOthers ? "The rules and blackholes that were added by hand stay." : undefined;
  const listed = rules.slice(0, MAX_LISTED).map(({ rule }) => h("li", { class: "well" }, ruleText(rule)));
  if (rules.length === 0 && hosts.length === 0 && !attack.probing)
    return costNote(
      "info",
      "no change",
      `The detector enforces nothing against this attack. ${stay ?? "Any flood goes on."}`,
    );
  return [
    costOfLifting(attack, stay),
    hosts.length > 0 && note("info", `the detector's blackhole of ${someOf(hosts)} is lifted`),
    rules.length > 0 && [
      h(
        "p",
        {},
        `This lifts all of the detector's rules against the attack. It has ${countOf(rules.length, "rule")} now:`,
      ),
      h(
        "ul",
        { class: "trials" },
        listed,
        rules.length > MAX_LISTED && h("li", {}, `and ${rules.length - MAX_LISTED} more`),
      ),
    ],
  ];
}

/**
 * @param {Situation} situation
 * @param {AbortSignal} signal
 * @param {boolean} [hasChanged] Whether the user is asked again, as the attack changed during the last question.
 * @returns {Promise<void>}
 */
export async function endAttack(situation, signal, hasChanged = false) {
  const { attack } = situation;
  if (attack.end) return notify("warn", "the attack has already ended");
  if (signal.aborted) return notify("bad", `attack ${attack.id} has changed, so it has not been ended`);
  const learn = h("input", { type: "checkbox" });
  const body = [
    hasChanged &&
      note(
        "bad",
        "the attack changed while you were reading, so it has not been ended. This is how it stands now",
      ),
    consequences(situation),
    h("p", {}, "The detector then ignores this flood until it pauses or grows fourfold."),
    h("label", { class: "check" }, learn, "This is no attack: learn it as usual traffic"),
    hint(
      "If you tick that, the detector takes such traffic to this victim as good, and will not report or drop it.",
    ),
  ];
  if (
    !(await confirmAction({ title: `End attack ${attack.id} on ${attack.victim}?`, body, confirm: "End it" }))
  )
    return;
  // The user has agreed, so leaving the page must not abort this.
  /** @type {Api.AttackDetail} */
  const now = await get(`attacks/${attack.id}`, new AbortController().signal);
  if (now.end || terms(now) !== terms(attack)) return endAttack({ ...situation, attack: now }, signal, true);
  await request("POST", /** @type {"attacks/{id}/end"} */ (`attacks/${attack.id}/end`), {
    learn: learn.checked,
  });
  notify("good", `attack ${attack.id} is ended${learn.checked ? ", and its traffic counts as usual" : ""}`);
}
