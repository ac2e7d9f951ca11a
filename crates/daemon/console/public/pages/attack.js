// One attack, with all that an operator may want to know and do. attack-report.js has the view for customers.

import { get } from "../api.js";
import { ruleCost } from "../attacks/cost.js";
import { AttackPanel } from "../attacks/panel.js";
import { contains } from "../attacks/prefix.js";
import { ruleState, WHY_NOT_ENFORCED } from "../attacks/protection.js";
import { bothRates } from "../attacks/rates.js";
import { enforceRules } from "../attacks/rule-actions.js";
import { blackholedPrefixes, isAdded, rulesToEnforce, standing } from "../attacks/situation.js";
import { whyEnded } from "../attacks/timeline.js";
import {
  card,
  definitionList,
  empty,
  heading,
  hint,
  note,
  ruleLink,
  ruleText,
  timeText,
  untrustedReason,
  untrustedText,
  withCodeSpans,
} from "../components.js";
import { h, update } from "../dom.js";
import { count, countOf, duration, someOf } from "../format.js";
import { poll } from "../poll.js";
import { attackReport, captureButton, stepTable } from "./attack-report.js";
import { memberLines } from "./fleet-rules.js";

/** @typedef {import("../attacks/situation.js").Situation} Situation */

/** An attack on a botnet's sources can have a thousand rules. */
const MAX_RULES = 50;

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function attackPage(context) {
  const { pathParam: id, query, signal } = context;
  const title = `Attack ${id}`;
  const views = new Map([
    ["details", attackDetails],
    ["report", attackReport],
  ]);
  const chosen = views.get(query.get("view") ?? "");
  if (chosen) return { title, content: chosen(context) };
  // The view is chosen once and kept in the URL, so that a page does not turn into another as its attack ends.
  const [content, errorBox, found] = [h("div"), h("div"), new AbortController()];
  update(content, heading(title), errorBox);
  poll(AbortSignal.any([signal, found.signal]), 3000, errorBox, async (signal) => {
    /** @type {Api.Attack} */
    const { end } = await get(`attacks/${id}`, signal);
    found.abort();
    location.replace(`#/attacks/${id}?view=${end ? "report" : "details"}`);
  });
  return { title, content };
}

/**
 * @param {PageContext} context
 * @returns {Child}
 */
function attackDetails(context) {
  const { pathParam: id, signal } = context;
  const [errorBox, tools, rules, blackholes, history, facts] = [
    h("div"),
    h("div", { class: "tools" }),
    h("div"),
    h("div"),
    h("div"),
    h("div"),
  ];
  const panel = new AttackPanel(id, context, () => reload());
  const blackholeCard = card("The detector's blackholes", blackholes);
  const cards = h(
    "div",
    { class: "stack", hidden: true },
    h("section", { class: "card", "aria-label": "The attack" }, panel.element),
    card("The detector's rules", rules),
    blackholeCard,
    h("div", { class: "columns" }, card("What was done", history), card("Details", facts)),
  );
  const reload = poll(signal, 2000, errorBox, async (signal) => {
    const { situation, steps, outlasted } = await panel.refresh(signal);
    const { attack } = situation;
    cards.hidden = false;
    blackholeCard.hidden = attack.blackholes.length === 0;
    const report = h(
      "a",
      { class: "button", href: `#/attacks/${id}?view=report` },
      "Report for the customer",
    );
    update(tools, captureButton(attack, context.signal), report);
    update(rules, ruleList(situation, panel));
    update(blackholes, blackholeList(situation, panel));
    update(
      history,
      stepTable(attack, steps, outlasted, (subjects) => subjects.slice(0, 3)),
    );
    update(facts, factList(attack, outlasted));
  });
  return [heading(`Attack ${id}`, tools), errorBox, cards];
}

/**
 * Says what became of a rule or blackhole that the detector no longer wants.
 * @param {Api.AttackRule | Api.AttackBlackhole} measure
 */
function pastState({ state, added, removed, ...rest }) {
  const verb = "replaced" in rest && rest.replaced ? "replaced" : "given up";
  const how = state === "enforced" ? "" : ` Its last state was ${state}.`;
  return hint(
    "Written at ",
    timeText(added),
    removed ? [`, and ${verb} at `, timeText(removed)] : ", and still wanted when the recording ended",
    `.${how}`,
  );
}

/**
 * @param {Situation} situation
 * @param {AttackPanel} panel
 */
function ruleList(situation, panel) {
  const { attack, identity } = situation;
  const [current, suggested] = [standing(attack, attack.rules), rulesToEnforce(situation)];
  const all = [...current, ...attack.rules.filter((rule) => !current.includes(rule)).toReversed()];
  const item = (/** @type {Api.AttackRule} */ rule) => {
    const { id, evidence, enforcement, reason } = rule;
    const isCurrent = current.includes(rule);
    const [tone, state] = ruleState(rule, situation);
    const lacking = enforcement?.delivery.filter((group) => group.reason) ?? [];
    const inFleet = isCurrent && situation.fleet?.rules.get(id);
    const mayEnforce = !identity.read_only && suggested.length > 1 && suggested.includes(rule);
    return h(
      "li",
      {},
      // A customer may not see the detector's rules outside the attack.
      h(
        "p",
        {},
        isCurrent && !identity.customer && isAdded(rule, situation) ? ruleLink(rule) : ruleText(rule.rule),
      ),
      isCurrent ? note(tone, `it is ${state}`) : pastState(rule),
      reason && !(isCurrent && state.includes(reason)) && hint(untrustedReason(`${rule.state}: ${reason}`)),
      lacking.map((group) =>
        hint(`${someOf(group.neighbors)}: ${group.state.replace("-", " ")}, `, untrustedReason(group.reason)),
      ),
      inFleet && memberLines(inFleet),
      h("p", {}, h("b", {}, `${rule.vector}. `), withCodeSpans(evidence.reason)),
      hint(
        `It matched ${bothRates(evidence.rate)}, in ${countOf(evidence.samples, "sample")} from ${countOf(evidence.sources, "source")}. `,
        ruleCost(rule),
      ),
      mayEnforce &&
        h(
          "div",
          {},
          panel.button("Enforce only this", `enforce ${id}`, (now, signal) => enforceRules(now, signal, id)),
        ),
    );
  };
  return [
    all.length
      ? h("ul", { class: "measures" }, all.slice(0, MAX_RULES).map(item))
      : empty("It has written none."),
    all.length > MAX_RULES &&
      h(
        "p",
        { class: "more" },
        `${count(all.length - MAX_RULES)} more, which `,
        h("code", {}, `floodwall attack show ${attack.id}`),
        " lists.",
      ),
  ];
}

/**
 * @param {Situation} situation
 * @param {AttackPanel} panel
 */
function blackholeList(situation, panel) {
  const { attack, identity } = situation;
  const [current, blackholed] = [standing(attack, attack.blackholes), blackholedPrefixes(situation)];
  const item = (/** @type {Api.AttackBlackhole} */ blackhole) => {
    const { prefix, state, reason, rate } = blackhole;
    const isMissing = current.includes(blackhole) && !blackholed.some((it) => contains(it, prefix));
    const why =
      state === "enforced"
        ? ""
        : `${WHY_NOT_ENFORCED[state]}${/^(refused|deleted)$/.test(state) ? " it" : ""}`;
    return h(
      "li",
      {},
      h("p", { class: "code untrusted" }, prefix),
      current.includes(blackhole)
        ? note("warn", isMissing ? `it is not in force: ${why}` : "it is blackholed")
        : pastState(blackhole),
      reason && hint(untrustedReason(`${state}: ${reason}`)),
      hint(`A flood of ${bothRates(rate)} still arrived for it.`),
      // The panel has the button for the whole victim.
      isMissing &&
        !identity.read_only &&
        state !== "refused" &&
        !contains(prefix, attack.victim) &&
        h("div", {}, panel.blackholeButton("Blackhole only this host", prefix)),
    );
  };
  const all = [...current, ...attack.blackholes.filter((it) => !current.includes(it)).toReversed()];
  return h("ul", { class: "measures" }, all.map(item));
}

/**
 * @param {Api.Attack} attack
 * @param {boolean} outlasted
 */
function factList(attack, outlasted) {
  const { group, mode, peak, end, ended_by, hold, returns } = attack;
  return definitionList([
    ["Group", [untrustedText(group), mode === "alert" ? ", which only alerts" : ", which mitigates"]],
    ["Peak", bothRates(peak)],
    ["Hold", `A rule or blackhole of the detector's outlasts its flood by ${duration(hold)}`],
    ["Returns", returns > 0 && `The flood came back in ${countOf(returns, "probe")}`],
    ["End", end && whyEnded(attack, outlasted)],
    ["Ended by", untrustedText(ended_by)],
  ]);
}
