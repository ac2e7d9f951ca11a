// One attack as the person on call needs it: its rates, its chart, what acts on it, and the buttons.

import { actionButton } from "../actions.js";
import { hint, note, timeText } from "../components.js";
import { h, update } from "../dom.js";
import { addBlackhole, liftBlackhole, tryBlackhole } from "./blackhole-actions.js";
import { AttackChart } from "./chart.js";
import { endAttack, liftedByEnding } from "./end-action.js";
import { attackFigures, lasted } from "./figures.js";
import { MemberReports } from "./members.js";
import { contains } from "./prefix.js";
import { protectionRemarks } from "./protection.js";
import { progressBadge } from "./rates.js";
import { enforceRules, withdrawRules } from "./rule-actions.js";
import { blackholedPrefixes, getSituation, ownBlackholes, rulesByHand, rulesToEnforce } from "./situation.js";
import { timeline, VictimLog } from "./timeline.js";

/** @typedef {import("./situation.js").Situation} Situation */

const MAX_LIFT_BUTTONS = 3;
/** For how many milliseconds after an action the user is taken to be watching its result. */
const RESULT_TIME = 60_000;

export class AttackPanel {
  #id;
  #context;
  #onChange;
  #log = new VictimLog();
  #members = new MemberReports();
  #chart = new AttackChart();
  #title = h("div", { class: "attack-title" });
  #figures = h("div", { class: "figures" });
  #remarks = h("div", { class: "report" });
  #buttons = h("div", { class: "tools" });
  /**
   * Why the token may not blackhole a victim, or null if it may.
   * @type {Map<string, string | null>}
   */
  #refusals = new Map();
  #inUseUntil = 0;

  /**
   * @param {string} id
   * @param {PageContext} context
   * @param {() => void} onChange Called after an action, to refresh the page.
   */
  constructor(id, context, onChange) {
    this.#id = id;
    this.#context = context;
    this.#onChange = onChange;
    const facts = h(
      "div",
      { class: "attack-facts" },
      this.#title,
      this.#figures,
      this.#remarks,
      this.#buttons,
    );
    this.element = h("article", { class: "attack", "data-attack": id }, facts, this.#chart.element);
  }

  /** Whether the user is pointing at the panel or acting on it, so that it must not make way for another. */
  get isInUse() {
    return Date.now() < this.#inUseUntil || this.element.matches(":hover, :focus-within");
  }

  /**
   * @param {AbortSignal} signal
   * @param {import("./situation.js").Surroundings} [surroundings]
   */
  async refresh(signal, surroundings) {
    const situation = await getSituation(this.#id, { ...this.#context, signal }, surroundings);
    const { attack } = situation;
    const [fleet] = await Promise.all([
      this.#members.refresh(situation, signal),
      this.#log.refresh(attack, signal),
      this.#learnRefusal(attack),
    ]);
    if (fleet) situation.fleet = fleet;
    signal.throwIfAborted();
    const { steps, outlasted } = timeline(attack, this.#log.entries);
    const isBlackholed = blackholedPrefixes(situation).some((it) => contains(it, attack.victim));
    update(
      this.#title,
      h("a", { class: "code", href: `#/attacks/${attack.id}?view=details` }, attack.victim),
      progressBadge(attack, isBlackholed),
      h("p", {}, attack.vectors.join(", ")),
      hint(attack.end ? "From " : "Since ", timeText(attack.start), `, for ${lasted(attack)}`),
    );
    update(this.#figures, attackFigures(attack));
    update(
      this.#remarks,
      protectionRemarks(situation).map(([tone, text]) => note(tone, text)),
    );
    update(this.#buttons, !situation.identity.read_only && this.#actions(situation, isBlackholed));
    this.#chart.show(attack, steps);
    return { situation, steps, outlasted };
  }

  /**
   * Returns a button whose action gets the attack as it stands at the click.
   * @param {string} label
   * @param {string} key Names the action and all that it depends on.
   * @param {(situation: Situation, signal: AbortSignal) => Promise<unknown>} action
   * @param {string} [style]
   */
  button(label, key, action, style) {
    const { signal } = this.#context;
    const run = async () => {
      this.#inUseUntil = Number.POSITIVE_INFINITY;
      try {
        await action(await getSituation(this.#id, this.#context), signal);
      } finally {
        this.#inUseUntil = Date.now() + RESULT_TIME;
        this.#onChange();
      }
    };
    // All attacks' buttons share a key, so that a slow dry run cannot open its dialog over another.
    return actionButton(label, "attack", run, { class: style, "data-purpose": `${this.#id} ${key}` });
  }

  /**
   * Returns the button that blackholes the victim or one of its hosts, or says why the token may not.
   * @param {string} label
   * @param {string} prefix
   */
  blackholeButton(label, prefix) {
    const refusal = this.#refusals.get(prefix);
    if (refusal)
      return hint(`This token cannot blackhole the victim (${refusal.replace(/^.* is refused: /, "")}).`);
    return this.button(
      label,
      `blackhole ${prefix}`,
      (now, signal) => addBlackhole(now, signal, prefix),
      "danger",
    );
  }

  /**
   * A token with prefixes cannot read its bounds, so a dry run finds out whether its button would work.
   * @param {Api.Attack} attack
   */
  async #learnRefusal({ victim, end }) {
    const { prefixes, read_only } = this.#context.identity;
    if (!prefixes || read_only || end || this.#refusals.has(victim)) return;
    // If the dry run fails, as it does over the token's quota, the button's own will say why.
    const tried = await tryBlackhole(victim).catch(() => null);
    this.#refusals.set(victim, typeof tried === "string" ? tried : null);
  }

  /**
   * @param {Situation} situation
   * @param {boolean} isBlackholed
   */
  #actions(situation, isBlackholed) {
    const { attack, identity } = situation;
    const plural = (/** @type {unknown[]} */ { length }) => (length === 1 ? "rule" : "rules");
    const [suggested, byHand, own] = [
      rulesToEnforce(situation),
      rulesByHand(situation),
      ownBlackholes(situation),
    ];
    const { rules, hosts } = liftedByEnding(attack);
    const isMitigated = attack.mode === "mitigate" || rules.length > 0 || hosts.length > 0;
    return [
      suggested.length > 0 &&
        this.button(`Enforce the ${plural(suggested)}`, "enforce", enforceRules, "primary"),
      byHand.length > 0 && this.button(`Withdraw the ${plural(byHand)}`, "withdraw", withdrawRules),
      !attack.end &&
        !identity.prefixes &&
        this.button(isMitigated ? "End the mitigation" : "End the alert", "end", endAttack),
      own
        .slice(0, MAX_LIFT_BUTTONS)
        .map(({ prefix }) =>
          this.button(own.length > 1 ? `Lift ${prefix}` : "Lift the blackhole", `lift ${prefix}`, (now) =>
            liftBlackhole(now, prefix),
          ),
        ),
      !attack.end && !isBlackholed && this.blackholeButton("Blackhole the victim", attack.victim),
    ];
  }
}
