// Blackholes an attack's victim, and lifts that blackhole again.

import { confirmAction } from "../actions.js";
import { errorMessage, hasStatus, request } from "../api.js";
import { note } from "../components.js";
import { DEFAULT_LIFETIME } from "../lifetimes.js";
import { notify, notifyWarnings } from "../notices.js";
import { costOfBlackhole, costOfLifting } from "./cost.js";
import { lifetimeField, warningNotes } from "./dialog.js";
import { blackholePlaces, filtersHere } from "./protection.js";
import { commentFor, isAdded, standing } from "./situation.js";

/** @typedef {import("./situation.js").Situation} Situation */

/**
 * Asks the daemon what a blackhole would do. A refusal is returned as its text.
 * @param {string} prefix
 * @param {boolean} [force] Allows the address of a BGP session.
 * @returns {Promise<Api.AddedBlackhole | string>}
 */
export const tryBlackhole = (prefix, force = false) =>
  request("POST", "blackholes", { prefix, for: DEFAULT_LIFETIME, force, dry_run: true }).catch((error) =>
    hasStatus(error, 422)
      ? errorMessage(error).replace("operator's --force allows", "operator may allow")
      : Promise.reject(error),
  );

/**
 * @param {Api.AddedBlackhole} tried
 * @param {Situation} situation
 */
function placeNotes(tried, { identity, status }) {
  if (identity.prefixes)
    return note("info", "this token is not told on which hosts and routers a blackhole takes effect");
  const where = blackholePlaces(tried, status);
  if (!where)
    return note(
      "bad",
      "nothing would enforce it: this host does not filter, and no neighbour would be sent it",
    );
  if (tried.neighbors.some(({ sent }) => sent))
    return note(
      "info",
      `it would be ${where}. A neighbour that drops the flood also hides it, so the attack may then seem to be over`,
    );
  return filtersHere(status) && note("bad", `it would be ${where}, so the flood would still fill the link`);
}

/**
 * @param {Situation} situation
 * @param {AbortSignal} signal
 * @param {string} prefix
 */
export async function addBlackhole(situation, signal, prefix) {
  const { attack } = situation;
  if (attack.end) return notify("warn", "the attack has ended, so nothing was blackholed");
  const plain = await tryBlackhole(prefix);
  const force =
    typeof plain === "string" && plain.includes("address of a BGP session") && !situation.identity.prefixes;
  const tried = force ? await tryBlackhole(prefix, true) : plain;
  if (signal.aborted) return;
  if (typeof tried === "string") return notify("bad", tried);
  const lifetime = lifetimeField();
  const body = [
    force &&
      note(
        "bad",
        "this covers the address of a BGP session. The blackhole may cut off that session, and with it the means to lift the blackhole upstream",
      ),
    costOfBlackhole(attack, tried.prefix),
    placeNotes(tried, situation),
    tried.renewed && note("warn", "you hold this blackhole already, and this replaces its expiry"),
    warningNotes(tried.warnings),
    lifetime.element,
  ];
  const confirm = force ? "Blackhole the session's address" : "Blackhole it";
  if (!(await confirmAction({ title: `Blackhole ${prefix}?`, body, confirm }))) return;
  /** @type {Api.AddedBlackhole} */
  const { warnings } = await request("POST", "blackholes", {
    prefix,
    for: lifetime.value(),
    comment: commentFor(attack),
    force,
  });
  notify("good", `added the blackhole of ${prefix}`);
  notifyWarnings(warnings.slice(0, 2));
}

/**
 * @param {Situation} situation
 * @param {string} prefix
 */
export async function liftBlackhole(situation, prefix) {
  const { attack, blackholes } = situation;
  const blackhole = blackholes.find((it) => it.prefix === prefix);
  if (!blackhole) return notify("warn", "the blackhole has already gone");
  const hasRules = standing(attack, attack.rules).some((rule) => isAdded(rule, situation));
  const body = [
    costOfLifting(attack, hasRules ? "The rules against it stay." : undefined),
    blackhole.other_holders.length > 0 || blackholes.length > 1
      ? note("warn", "only your hold is removed. The victim has others, which stay")
      : note("info", `good traffic reaches ${prefix} again`),
  ];
  if (!(await confirmAction({ title: `Lift the blackhole of ${prefix}?`, body, confirm: "Lift it" }))) return;
  /** @type {{warnings: string[]}} */
  const { warnings } = await request("DELETE", `blackholes/${encodeURIComponent(prefix)}`);
  notify("good", `removed your blackhole of ${prefix}`);
  notifyWarnings(warnings.slice(0, 2));
}
