// Where each rule is in force among the fleet's members, for the fleet's page and for a rule's.

import { get, withQuery } from "../api.js";
import {
  badge,
  card,
  definitionList,
  empty,
  field,
  hint,
  ruleLink,
  ruleText,
  select,
  table,
  untrustedText,
} from "../components.js";
import { h, onSubmit, update } from "../dom.js";
import { asPrefix, filterInput, filterMenu } from "../filters.js";
import { count, countOf, rate, someOf, withSiPrefix } from "../format.js";
import { groupsBySize } from "../groups.js";
import { placeLine, rateCell, unknown, unknownBadge } from "../page-parts.js";
import { Pager } from "../pager.js";
import { debounce, poll, scanInterval } from "../poll.js";

const PAGE_SIZE = 25;
/** In the list, a rule shows this many names on each line, and this many reasons. */
const BRIEF = { names: 4, reasons: 3 };
const WHOLE = { names: Infinity, reasons: Infinity };

/**
 * Returns the card that lists the fleet's rules. It is hidden until it is told of some members.
 * @param {URLSearchParams} query
 * @param {AbortSignal} signal
 */
export function fleetRules(query, signal) {
  const id = query.get("id");
  const address = filterInput(query, "address", "address or prefix");
  const member = filterMenu(query, "member", [["", "All"]]);
  const missing = select(
    "missing",
    [
      ["", "All rules"],
      ["true", "Missing on a member"],
    ],
    query.get("missing"),
  );
  const filters = () => ({ id, address: address.value.trim(), member: member.value, missing: missing.value });

  const [list, errorBox] = [h("div"), h("div", { role: "alert", class: "report" })];
  const pager = new Pager(["Previous", "Next"], () => reload());
  const reload = poll(signal, scanInterval(2000), errorBox, async (signal) => {
    const route = withQuery("fleet/rules", {
      ...filters(),
      address: asPrefix(address.value.trim()),
      limit: String(PAGE_SIZE),
      after: pager.cursor,
    });
    /** @type {ListPage<Api.FleetRule>} */
    const { rows, total, next } = await pager.read(route, list, signal);
    const none = missing.value
      ? "No such rule is known to be missing. Members that are not current may lack some."
      : "There are no such rules.";
    update(list, rows.length ? ruleTable(rows, id ? WHOLE : BRIEF) : empty(none));
    pager.show(countOf(total, "rule") + (member.value && `, on ${member.value} alone`), next?.get("after"));
  });
  const search = () => {
    if (signal.aborted) return;
    const find = new URLSearchParams(location.hash.split("?")[1]).get("find");
    history.replaceState(null, "", withQuery("#/fleet", { ...filters(), find }));
    pager.reset();
    reload();
  };
  const form = h(
    "form",
    { class: "body", role: "search", input: debounce(search), submit: onSubmit(search) },
    h(
      "div",
      { class: "filters" },
      field("Address", address),
      field("Member", member),
      field("Show", missing),
    ),
    errorBox,
  );
  const all = id && h("a", { href: "#/fleet" }, "See all rules");
  const element = card("Where the rules are in force", [form, pager.element, list], all);
  element.hidden = true;
  const setMembers = (/** @type {string[]} */ names) => {
    element.hidden = names.length === 0;
    const known = new Set([...member.options].map(({ value }) => value));
    member.append(...names.filter((name) => !known.has(name)).map((name) => h("option", {}, name)));
  };
  return { element, setMembers };
}

/**
 * Returns the card for a rule's page, which is hidden while there is nothing to say.
 * @param {string} id
 * @param {AbortSignal} signal
 */
export function fleetCard(id, signal) {
  const [body, errorBox] = [h("div"), h("div")];
  const element = card("In the fleet", [errorBox, body], h("a", { href: "#/fleet" }, "See the members"));
  element.hidden = true;
  poll(signal, 2000, errorBox, async (signal) => {
    /** @type {Api.FleetRule[]} */
    const [rule, other] = await get(withQuery("fleet/rules", { id, limit: "2" }), signal);
    const isShown = rule && !other && rule.active.length + rule.missing.length > 0;
    element.hidden = !isShown;
    update(body, isShown && [h("div", { class: "body" }, placement(rule, WHOLE)), sums(rule)]);
  });
  return element;
}

/**
 * Says where a rule is in force and why it is missing, for a page that lists several.
 * @param {Api.FleetRule} rule
 */
export const memberLines = (rule) => placement(rule, { ...WHOLE, names: 8 });

/**
 * @param {Api.FleetRule[]} rules
 * @param {typeof BRIEF} limits
 */
function ruleTable(rules, limits) {
  const description = (/** @type {Api.FleetRule} */ rule) => [
    rule.state ? ruleLink(rule) : ruleText(rule.rule),
    rule.state !== "active" &&
      hint(rule.state ? `It is ${rule.state} on this daemon.` : "This daemon does not have it."),
    placement(rule, limits),
  ];
  const inForce = (/** @type {Api.FleetRule} */ { id, active, missing }) => {
    const text = `${count(active.length)} of ${count(active.length + missing.length)}`;
    return h("a", { href: withQuery("#/fleet", { id }), title: "Name every member" }, text);
  };
  const drops = (/** @type {Api.FleetRule} */ rule) =>
    uncounted(rule) ?? [unknownOf(rule).length > 0 && hint("at least"), rateCell(rule.dropped)];
  return table(rules, [
    ["Rule", "main", description],
    ["In force on", "short", inForce],
    ["Drops", "number", drops],
  ]);
}

/** @param {Api.FleetRule} rule */
const unknownOf = ({ missing }) => missing.filter(({ known }) => !known);

/**
 * Returns what stands in place of a rule's sums if no member counts its packets.
 * @param {Api.FleetRule} rule
 */
function uncounted(rule) {
  if (rule.active.length > rule.unfiltered.length) return null;
  return unknownOf(rule).length ? unknown() : hint("nothing");
}

/** @param {Api.FleetRule} rule */
function sums(rule) {
  const atLeast = unknownOf(rule).length ? "at least " : "";
  const both = (/** @type {Api.FleetRule["dropped"]} */ { packets, bits }) =>
    `${atLeast}${rate(packets, "packets")}, ${rate(bits, "bits")}`;
  const total = `${atLeast}${countOf(rule.packets, "packet")}, ${withSiPrefix(rule.bytes, "B")}`;
  const instead = uncounted(rule);
  return definitionList([
    ["Members drop", instead ?? both(rule.dropped)],
    ["They match", !instead && both(rule.matched)],
    ["Matched in all", !instead && total],
  ]);
}

/**
 * Says which members have a rule in force, which lack it and why, and of which that is not known.
 * @param {Api.FleetRule} rule
 * @param {typeof BRIEF} limits
 */
function placement(rule, limits) {
  const names = (/** @type {string[]} */ all) => untrustedText(someOf(all, limits.names));
  /** Returns a line for each reason, and one for all the rarer reasons that are over the limit. */
  const byReason = (
    /** @type {Api.FleetRule["missing"]} */ members,
    /** @type {() => HTMLElement} */ state,
  ) => {
    const groups = groupsBySize(members, ({ reason }) => reason);
    const rest = groups.length > limits.reasons ? groups.splice(limits.reasons - 1) : [];
    if (rest.length)
      groups.push([`for ${count(rest.length)} other reasons`, rest.flatMap(([, group]) => group)]);
    return groups.map(([reason, group]) => placeLine(state(), names(group.map((it) => it.member)), reason));
  };
  const filtering = rule.active.filter((name) => !rule.unfiltered.includes(name));
  const known = rule.missing.filter((it) => it.known);
  const unknowns = unknownOf(rule);
  return h(
    "div",
    { class: "places" },
    filtering.length > 0 && placeLine(badge("in force", "good"), names(filtering)),
    rule.unfiltered.length > 0 &&
      placeLine(
        badge("no filter", "info"),
        names(rule.unfiltered),
        "active there, but no interface enforces it",
      ),
    byReason(
      known.filter((it) => it.expected),
      () => badge("missing", "bad"),
    ),
    byReason(
      known.filter((it) => !it.expected),
      () => badge("not in force"),
    ),
    // In the list, why a member is not current would be the same for every rule.
    limits === WHOLE
      ? byReason(unknowns, unknownBadge)
      : unknowns.length > 0 && placeLine(unknownBadge(), names(unknowns.map((it) => it.member))),
  );
}
