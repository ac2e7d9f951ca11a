import { get } from "../api.js";
import { badge, card, empty, heading, hint, note, table, timeText, untrustedText } from "../components.js";
import { getHasCounters } from "../counting.js";
import { h, update } from "../dom.js";
import { count, duration, secondsUntil, withSiPrefix } from "../format.js";
import { LongList } from "../long-list.js";
import { howToConfigure, reasonText } from "../page-parts.js";
import { poll } from "../poll.js";
import { BlackholeForm, removeButtons } from "./blackhole-actions.js";
import { holderName, holdersOf, routeLines } from "./blackhole-text.js";

/**
 * @param {PageContext} context
 * @returns {Page}
 */
export function blackholesPage(context) {
  const { identity, signal } = context;
  const [errorBox, setup] = [h("div"), h("div")];
  let hasFilter = true;
  /** @type {LongList<Api.Blackhole>} */
  const list = new LongList({
    label: "Find a blackhole",
    step: 50,
    searched: (it) => [it.prefix, it.state, ...holdersOf(it).flatMap((by) => [holderName(by), by.comment])],
    render: (rows) => blackholeTable(rows, identity, hasFilter, () => reload()),
  });
  const form = new BlackholeForm(context, () => reload());
  const formCard = card("Add a blackhole", form.element);
  formCard.hidden = true;

  const reload = poll(signal, 3000, errorBox, async (signal) => {
    /** @type {[Api.Blackhole[], Api.Status]} */
    const [blackholes, status] = await Promise.all([
      get("blackholes?all=true", signal),
      get("status", signal),
    ]);
    hasFilter = status.interfaces?.some(({ hook, vrf }) => hook && !vrf) ?? (await getHasCounters(signal));
    const allowed = identity.prefixes ?? status.blackhole_prefixes ?? [];
    form.describe(allowed, hasFilter);
    formCard.hidden = identity.read_only || allowed.length === 0;
    update(setup, allowed.length === 0 && card("Blackholes are not set up", setupText()));
    list.show(
      blackholes,
      empty(
        identity.customer
          ? "You hold no blackhole."
          : `Nothing is blackholed${identity.prefixes ? " within your prefixes" : ""}.`,
      ),
    );
  });
  const hidden = identity.customer
    ? "The operator's blackholes are not shown, nor are the detector's"
    : "A blackhole that is wider than your prefixes is not shown";
  const caveat =
    identity.prefixes &&
    h(
      "div",
      { class: "body" },
      note("info", `${hidden}. An address may be blackholed although it is not listed here`),
    );
  const cards = [card("Blackholed prefixes", [caveat, list.element], list.search), formCard, setup];
  return {
    title: "Blackholes",
    content: [heading("Blackholes"), errorBox, h("div", { class: "stack labelled" }, cards)],
  };
}

const setupText = () =>
  howToConfigure(
    "A blackhole drops all traffic to a prefix, here and upstream. Until you say which prefixes may be " +
      "blackholed, only customers can add one.",
    [
      "[blackhole]",
      'prefixes = ["198.51.100.0/24"]',
      "",
      "[[neighbor]]  # each upstream",
      'address = "192.0.2.3"',
      "asn = 64500",
      'families = ["ipv4", "flow4"]',
      "blackhole = true",
    ],
  );

/**
 * @param {Api.Blackhole[]} blackholes
 * @param {Api.Identity} identity
 * @param {boolean} hasFilter
 * @param {() => unknown} onChange
 */
function blackholeTable(blackholes, identity, hasFilter, onChange) {
  const packets = (/** @type {Api.Blackhole} */ { state, packets, bytes }) =>
    hasFilter && (state === "active" || state === "observed")
      ? [count(packets), hint(withSiPrefix(bytes, "B"))]
      : hint("not counted");
  /** @type {Parameters<typeof table<Api.Blackhole>>[1]} */
  const columns = [
    ["State", "badge", ({ state }) => badge(state)],
    ["Blackhole", "main", (it) => description(it, hasFilter)],
  ];
  if (!identity.prefixes) columns.push(["Upstream", "figure", (it) => routeLines(it, "sent")]);
  columns.push(["Matched", "number", packets]);
  if (!identity.read_only)
    columns.push([
      "",
      "badge",
      (it) => h("div", { class: "row-tools" }, removeButtons(it, identity, onChange)),
    ]);
  return table(blackholes, columns);
}

/**
 * @param {Api.Blackhole} blackhole
 * @param {boolean} hasFilter
 */
function description(blackhole, hasFilter) {
  const { prefix, state, reason } = blackhole;
  const effect = {
    active: hasFilter ? null : "No interface applies it, so nothing is dropped here.",
    observed: "Its packets are counted here, and not dropped.",
    unenforced: "It is not in this host's filter.",
    refused: "It drops nothing, and is sent to nobody.",
  }[state];
  return [
    h("b", { class: "code untrusted" }, prefix),
    // The reason for a refusal stands beside its holder.
    effect && h("div", {}, effect, " ", state !== "refused" && reasonText(reason)),
    h("ul", { class: "holders" }, holdersOf(blackhole).map(holderItem)),
  ];
}

/** @param {Api.BlackholeHolder} holder */
function holderItem(holder) {
  const { from, owner, comment, attack, refused, forced } = holder;
  const facts = [
    from !== "detector" && owner && [" · added by ", untrustedText(owner)],
    attack !== null && [" · ", h("a", { href: `#/attacks/${attack}` }, `attack ${attack}`)],
    forced && " · forced",
    from !== "other" && [" · ", expiry(holder)],
  ];
  return h(
    "li",
    {},
    ["Held by ", untrustedText(holderName(holder)), h("span", { class: "hint" }, facts)],
    refused && h("div", {}, badge("refused"), " ", reasonText(refused)),
    comment && hint(untrustedText(comment)),
  );
}

/** @param {Api.BlackholeHolder} holder */
function expiry({ from, expires, owner }) {
  // The detector keeps renewing its expiry, which so says nothing of when the blackhole will end.
  if (from === "detector") return "until the detector lifts it";
  if (expires) return [`expires in ${duration(secondsUntil(expires))}, at `, timeText(expires)];
  return owner === null ? "until the route is withdrawn" : "never expires";
}
