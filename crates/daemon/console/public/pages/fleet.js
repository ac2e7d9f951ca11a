import { get, withQuery } from "../api.js";
import { badge, card, figure, heading, hint, table, timeText, untrustedText } from "../components.js";
import { h, update } from "../dom.js";
import { count, rate, someOf } from "../format.js";
import { groupsBySize } from "../groups.js";
import { LongList } from "../long-list.js";
import {
  closedPage,
  howToConfigure,
  placeLine,
  rateCell,
  reasonText,
  unknown,
  unknownBadge,
} from "../page-parts.js";
import { poll, scanInterval } from "../poll.js";
import { fleetRules } from "./fleet-rules.js";

const SHOWN = 10;

/** @param {Api.Member} member */
const condition = ({ state, missing }) => (state === "current" && missing ? "lacks rules" : state);

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function fleetPage({ identity, query, signal }) {
  if (identity.prefixes) return closedPage("Fleet", "members of the fleet");
  const [errorBox, summary] = [h("div"), h("div")];
  /** @type {LongList<Api.Member>} */
  const list = new LongList({
    label: "Find a member",
    step: SHOWN,
    searched: (it) => [it.name, condition(it), it.url, it.version],
    render: memberTable,
  });
  const rules = fleetRules(query, signal);
  poll(signal, scanInterval(2000), errorBox, async (signal) => {
    /** @type {Api.Member[]} */
    const members = await get("fleet/members", signal);
    const isWell = (/** @type {Api.Member} */ it) => condition(it) === "current";
    // The rarest trouble comes first, so that one member is not buried under many with another.
    const troubles = groupsBySize(
      members.filter((it) => !isWell(it)),
      condition,
    ).toReversed();
    list.show([...troubles.flatMap(([, group]) => group), ...members.filter(isWell)], setupText());
    update(summary, members.length > 0 && figures(members), members.length > SHOWN && troubleLines(troubles));
    rules.setMembers(members.map(({ name }) => name));
  });
  const members = card("Members", [summary, list.element], list.search);
  // A link to some of the rules shows them first.
  const isForRules = ["id", "address", "member", "missing"].some((name) => query.has(name));
  const cards = isForRules ? [rules.element, members] : [members, rules.element];
  return {
    title: "Fleet",
    content: [heading("Fleet"), errorBox, h("div", { class: "stack labelled" }, cards)],
  };
}

const setupText = () =>
  howToConfigure(
    "This daemon follows no members, so it does not know where its rules are in force. Each member needs " +
      "`[api] listen`, and a token from `floodwall token add fleet --read-only` for the file below.",
    [
      "[[member]]",
      'name = "edge1"',
      'url = "https://192.0.2.11:8179"',
      'token-file = "/etc/floodwall/edge1.token"',
    ],
  );

/** @param {Api.Member[]} members */
function figures(members) {
  const current = members.filter(({ state }) => state === "current");
  const lacking = current.filter(({ missing }) => missing).length;
  const others = members.length - current.length;
  const counting = current.filter(({ dropped, interfaces }) => dropped && interfaces);
  const sum = (/** @type {Api.Unit} */ unit) =>
    rate(
      counting.reduce((total, { dropped }) => total + (dropped?.[unit] ?? 0), 0),
      unit,
    );
  const total = `of ${count(members.length)}`;
  return h(
    "div",
    { class: "figures fleet" },
    figure("Have every rule", count(current.length - lacking), total),
    figure("Lack rules", count(lacking), total),
    figure("Unknown", count(others), total),
    counting.length
      ? figure(others ? "Drop at least" : "Drop in sum", sum("packets"), sum("bits"))
      : figure("Drop in sum", others ? "unknown" : "nothing", others ? "" : "None filters an interface"),
  );
}

/**
 * Names the members that share each trouble, since the table shows only the first few.
 * @param {[string, Api.Member[]][]} troubles
 */
function troubleLines(troubles) {
  const lines = troubles.map(([, group]) => {
    const [first] = /** @type {[Api.Member]} */ (group);
    const names = untrustedText(
      someOf(
        group.map(({ name }) => name),
        12,
      ),
    );
    return placeLine(
      stateBadge(first),
      names,
      group.every((it) => it.reason === first.reason) ? first.reason : null,
    );
  });
  return lines.length > 0 && h("div", { class: "places troubles" }, lines);
}

/** @param {Api.Member[]} members */
function memberTable(members) {
  const drops = (/** @type {Api.Member} */ { state, interfaces, dropped }) => {
    if (state === "current" && interfaces === 0) return hint("no filter");
    return dropped ? rateCell(dropped) : unknown();
  };
  return table(members, [
    ["State", "badge", stateBadge],
    ["Member", "main", description],
    ["Rules", "short", ruleCounts],
    ["Drops", "number", drops],
  ]);
}

/** @param {Api.Member} member */
function stateBadge({ state, missing }) {
  if (state === "current") return missing ? badge("lacks rules", "warn") : badge(state, "good");
  return state === "loading" ? unknownBadge(state) : badge(state, state === "slow" ? "warn" : "bad");
}

/** @param {Api.Member} member */
function description(member) {
  const { name, url, version, state, since } = member;
  return [
    h("b", {}, untrustedText(name)),
    h("span", { class: "hint" }, " ", untrustedText(url), version && [" · version ", untrustedText(version)]),
    state !== "current" &&
      h("div", {}, reasonText(member.reason), h("span", { class: "hint" }, " Since ", timeText(since), ".")),
  ];
}

/** @param {Api.Member} member */
function ruleCounts({ name, active, missing }) {
  if (active === null) return unknown();
  const href = withQuery("#/fleet", { member: name, missing: "true" });
  return [
    `${count(active)} in force`,
    missing ? h("div", {}, h("a", { href }, `${count(missing)} missing`)) : null,
  ];
}
