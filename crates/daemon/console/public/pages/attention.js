// The overview's list of things that need an operator's attention.

import { getPage } from "../api.js";
import { card, hint, ruleLink, untrustedText } from "../components.js";
import { h, update } from "../dom.js";
import { count, duration, rulesAre, secondsUntil } from "../format.js";
import { poll, scanInterval } from "../poll.js";
import { memberAndQuotaConcerns, statusConcerns } from "./network-attention.js";
import { whyDown } from "./session.js";

/** @typedef {import("./network-attention.js").Concern} Concern */

const EXPIRY_WINDOW = "10m";
const EXPIRING_SHOWN = 3;

/**
 * @param {PageContext} context
 * @returns The card, and a function that gives it the latest status and neighbours.
 */
export function attentionCard({ identity, signal }) {
  const [list, errorBox] = [h("div"), h("div")];
  /** @type {{status: Api.Status, neighbors: Api.Neighbor[], concerns: Concern[]} | undefined} */
  let latest;
  /** @type {{expiring: {rows: Api.Rule[], total: number}, concerns: Concern[]} | undefined} */
  let scanned;
  const draw = () => {
    if (!latest) return;
    const { status, neighbors } = latest;
    const concerns = [...(scanned?.concerns ?? []), ...latest.concerns];
    const items = attentionItems(status, neighbors, scanned?.expiring ?? { rows: [], total: 0 }, concerns);
    const nothing = h("li", { class: "good" }, `Nothing ${status.attacks ? "else " : ""}needs attention.`);
    const last = scanned ? items.length === 0 && nothing : h("li", { class: "plain" }, "Checking…");
    update(list, h("ul", { class: "attention" }, items, last));
  };
  // These requests have a poll of their own, so that news of a session does not wait for them.
  poll(signal, scanInterval(3000), errorBox, async (signal) => {
    const [expiring, concerns] = await Promise.all([
      getExpiringRules(signal),
      memberAndQuotaConcerns(identity, signal),
    ]);
    scanned = { expiring, concerns };
    draw();
  });
  /** @type {(status: Api.Status, neighbors: Api.Neighbor[], signal: AbortSignal) => Promise<void>} */
  const show = async (status, neighbors, signal) => {
    latest = { status, neighbors, concerns: await statusConcerns(status, signal) };
    draw();
  };
  return { element: card("Needs attention", [errorBox, list]), show };
}

/**
 * Leaves out the detector's rules, which are always about to expire, and which it renews itself.
 * @param {AbortSignal} signal
 */
async function getExpiringRules(signal) {
  /** @type {(limit: number) => Promise<ListPage<Api.Rule>>} */
  const read = (limit) => getPage(`rules?from=local&expires_within=${EXPIRY_WINDOW}&limit=${limit}`, signal);
  const isDetectors = (/** @type {Api.Rule} */ { owner }) => owner?.startsWith("detector:");
  const first = await read(EXPIRING_SHOWN);
  const { rows, total } = first.next && first.rows.some(isDetectors) ? await read(1000) : first;
  const others = rows.filter((rule) => !isDetectors(rule));
  return { rows: others.slice(0, EXPIRING_SHOWN), total: total - (rows.length - others.length) };
}

/**
 * @param {"bad" | "warn" | "info"} tone
 * @param {Child} text
 * @param {Child} [detail]
 */
const item = (tone, text, detail) => h("li", { class: tone }, h("div", {}, text), detail && hint(detail));

/**
 * @param {string} href
 * @param {string} text
 */
const link = (href, text) => h("a", { href }, text);

/**
 * Renders the items, with the most serious first.
 * @param {Api.Status} status
 * @param {Api.Neighbor[]} neighbors
 * @param {{rows: Api.Rule[], total: number}} expiring
 * @param {Concern[]} concerns
 */
function attentionItems(status, neighbors, expiring, concerns) {
  const inState = (
    /** @type {"bad" | "warn" | "info"} */ tone,
    /** @type {Api.State} */ state,
    /** @type {string} */ meaning,
  ) =>
    status.rules[state] > 0 &&
    item(tone, link(`#/rules?state=${state}`, `${rulesAre(status.rules[state])} ${state}`), meaning);
  const neighborLink = (/** @type {Api.Neighbor} */ { address }, /** @type {string} */ text) =>
    link(`#/neighbors/${address}`, text);
  const ofTone = (/** @type {string} */ wanted) =>
    concerns
      .filter(({ tone }) => tone === wanted)
      .map(({ tone, href, text, detail }) => item(tone, link(href, text), detail));
  const down = neighbors
    .filter(({ state }) => state !== "established")
    .sort((one, other) => Date.parse(other.down_since ?? "") - Date.parse(one.down_since ?? ""));
  return [
    ...down
      .filter(({ disabled }) => !disabled)
      .map((it) => item("bad", neighborLink(it, `The session with ${it.address} is down`), whyDown(it))),
    status.store_problem && item("bad", "The store needs attention", status.store_problem),
    ...(status.interfaces ?? [])
      .filter(({ problem }) => problem)
      .map(({ name, hook, problem }) =>
        item(
          hook ? "warn" : "bad",
          [untrustedText(name), hook ? " is not filtered as configured" : " is not filtered"],
          problem,
        ),
      ),
    ...down
      .filter(({ disabled }) => disabled)
      .map((it) => item("info", neighborLink(it, `${it.address} is disabled`), whyDown(it))),
    inState("bad", "unenforced", "Chosen, but not in the filter."),
    ...ofTone("bad"),
    ...ofTone("warn"),
    inState("warn", "invalid", "Failed validation."),
    inState("warn", "refused", "Stopped by policy, a limit or the guard."),
    ...neighbors
      .filter(({ withheld }) => withheld > 0)
      .map((it) => item("warn", neighborLink(it, `${rulesAre(it.withheld)} withheld from ${it.address}`))),
    ...expiring.rows.map((rule) =>
      item(
        "warn",
        link(`#/rules/${rule.id}`, `A rule expires in ${duration(secondsUntil(rule.expires ?? ""))}`),
        ruleLink(rule),
      ),
    ),
    expiring.total > expiring.rows.length &&
      item(
        "warn",
        link(
          `#/rules?expires_within=${EXPIRY_WINDOW}`,
          `${count(expiring.total - expiring.rows.length)} more expire within 10 min`,
        ),
      ),
    inState("info", "observed", "Counted, but not enforced."),
    ...ofTone("info"),
    status.inherited &&
      item("info", `${rulesAre(status.inherited.rules)} still enforced from before the restart`),
  ].filter(Boolean);
}
