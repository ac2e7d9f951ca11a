// The form that adds a blackhole and the buttons that remove one. Each first says what it will do.

import { actionButton, confirmAction, submitOnce } from "../actions.js";
import { errorMessage, request } from "../api.js";
import { codeInput, field, hint, note, select, untrustedText } from "../components.js";
import { h, update } from "../dom.js";
import { count, duration, secondsUntil, someOf } from "../format.js";
import { DEFAULT_LIFETIME, LIFETIMES } from "../lifetimes.js";
import { notify, notifyWarnings } from "../notices.js";
import { holderName, holdersOf, isRoute, routeLines } from "./blackhole-text.js";

const ADD = "add a blackhole";
/** @type {[string, string][]} */
const EXPIRIES = LIFETIMES.map(([value, label]) => [value, `In ${label}`]);

/** Rewords the daemon's advice about the command line's options for this page's fields. */
const forThisPage = (/** @type {string} */ text) =>
  text.replace(/: --for gives .*/, "").replace("--force", "“Allow a BGP session's address”");

export class BlackholeForm {
  #lifetime = select("for", [...EXPIRIES, ["", "Never"]], DEFAULT_LIFETIME);
  #comment = h("input", { name: "comment", autocomplete: "off" });
  #force = h("input", { type: "checkbox" });
  #bounds = hint();
  #errorBox = h("div", { role: "alert", class: "report" });
  #hasFilter = true;
  #prefix;
  #identity;

  /**
   * @param {PageContext} context
   * @param {() => unknown} onAdded
   */
  constructor({ identity, query, signal }, onAdded) {
    this.#identity = identity;
    this.#prefix = codeInput({ name: "prefix", required: true, value: query.get("prefix") });
    const submit = submitOnce(ADD, () =>
      this.#add(signal).then(onAdded, (error) => {
        // A page that the user has left cannot show the error, so it becomes a notice.
        if (signal.aborted) throw error;
        update(this.#errorBox, note("bad", forThisPage(errorMessage(error))));
      }),
    );
    this.element = h(
      "form",
      { class: "body", submit, input: () => update(this.#errorBox) },
      h(
        "div",
        { class: "filters" },
        field("Address or prefix", this.#prefix),
        field("Expires", this.#lifetime),
        field("Comment", this.#comment),
        h("button", { type: "submit", class: "danger", "data-action": ADD }, "Blackhole…"),
      ),
      !identity.prefixes && h("label", { class: "check" }, this.#force, "Allow a BGP session's address"),
      this.#bounds,
      this.#errorBox,
    );
  }

  /**
   * @param {string[]} allowed The prefixes within which a blackhole must lie.
   * @param {boolean} hasFilter Whether the daemon filters an interface.
   */
  describe(allowed, hasFilter) {
    this.#hasFilter = hasFilter;
    const within = untrustedText(someOf(allowed, 6));
    update(this.#bounds, "It must lie within ", within, ", and be no shorter than /24 or /48.");
  }

  /** @param {AbortSignal} signal */
  async #add(signal) {
    update(this.#errorBox);
    const wanted = {
      prefix: this.#prefix.value.trim(),
      for: this.#lifetime.value || null,
      comment: this.#comment.value.trim() || null,
      force: this.#force.checked,
    };
    /** @type {Api.AddedBlackhole} */
    const tried = await request("POST", "blackholes", { ...wanted, dry_run: true });
    if (signal.aborted) return;
    const title = tried.renewed ? "Renew this blackhole?" : "Blackhole this prefix?";
    const confirm = tried.renewed ? "Renew it" : "Blackhole it";
    if (!(await confirmAction({ title, body: this.#effects(tried), confirm }))) return;
    /** @type {Api.AddedBlackhole} */
    const added = await request("POST", "blackholes", wanted);
    notify("good", `${added.prefix} is blackholed`);
    for (const warning of added.warnings.filter((it) => !tried.warnings.includes(it)))
      notify("warn", forThisPage(warning));
    this.#prefix.value = this.#comment.value = "";
    this.#force.checked = false;
  }

  /** @param {Api.AddedBlackhole} tried */
  #effects(tried) {
    const { prefix, state, expires, renewed, forced, warnings } = tried;
    const hosts = prefix.includes(":") ? 0 : 2 ** (32 - Number(prefix.split("/")[1]));
    const target = hosts > 1 ? `these ${count(hosts)} addresses` : "it";
    const here = state === "active" && this.#hasFilter ? "on this host and " : "";
    // The daemon's expiry is a moment old, so it is rounded up to the minute that was chosen.
    const lifetime = expires && duration(Math.round(secondsUntil(expires) / 60) * 60);
    return [
      h("p", { class: "well code" }, prefix),
      h(
        "p",
        {},
        h("b", {}, `All traffic to ${target} is dropped, good traffic too`),
        `, ${here}by each upstream that takes the route.`,
      ),
      h(
        "p",
        {},
        lifetime ? `It expires in ${lifetime}.` : "It never expires, and stays until it is removed.",
      ),
      renewed && h("p", {}, "You hold it already, and this expiry takes the place of the old one."),
      !this.#identity.prefixes && routeLines(tried, "will be sent"),
      !this.#hasFilter && note("warn", "no interface applies it, so nothing is dropped here"),
      forced &&
        note(
          "warn",
          "if it covers a session's address, an upstream may cut off the session that would lift it",
        ),
      // The lines above already say where it is not sent.
      warnings
        .filter((it) => !/^the blackhole is not (sent|announced)/.test(it))
        .map((it) => note("warn", forThisPage(it))),
    ];
  }
}

/**
 * Returns the buttons for the holds that the token may remove: its own, and for an operator all but routes.
 * @param {Api.Blackhole} blackhole
 * @param {Api.Identity} identity
 * @param {() => unknown} onDone
 */
export function removeButtons(blackhole, identity, onDone) {
  const scopedParty = identity.customer ? `customer ${identity.customer}` : identity.name;
  const party = identity.prefixes ? scopedParty : "operator";
  const stored = holdersOf(blackhole).filter((it) => !isRoute(it));
  const own = stored.filter(({ held_by }) => held_by === party);
  const hasOthers = !identity.prefixes && own.length < stored.length;
  const button = (/** @type {string} */ label, /** @type {boolean} */ allHolders) => {
    const question = removalQuestion(blackhole, allHolders ? stored : own, identity);
    const remove = async () => {
      if (!(await confirmAction(question))) return;
      const route = `blackholes/${encodeURIComponent(blackhole.prefix)}?all_holders=${allHolders}`;
      /** @type {Api.DeletedBlackhole} */
      const { prefix, warnings } = await request("DELETE", route).finally(onDone);
      const stays = warnings.some((it) => it.includes("stays blackholed"));
      notify(
        "good",
        stays || identity.prefixes ? `the hold on ${prefix} is removed` : `${prefix} is no longer blackholed`,
      );
      notifyWarnings(warnings);
    };
    // The question is an attribute, so that a button whose effect has changed is replaced.
    const title = question.body.map((it) => it.textContent).join(" ");
    return actionButton(label, `remove ${blackhole.prefix}`, remove, {
      class: "danger",
      "data-effect": title,
    });
  };
  return [
    own.length > 0 && button(hasOthers ? "Remove my hold" : "Remove", false),
    hasOthers && button(own.length ? "Remove all holds" : "Remove", true),
  ];
}

/**
 * @param {Api.Blackhole} blackhole
 * @param {Api.BlackholeHolder[]} going
 * @param {Api.Identity} identity
 */
function removalQuestion(blackhole, going, identity) {
  const names = (/** @type {Api.BlackholeHolder[]} */ holders) =>
    [...new Set(holders.map(holderName))].join(", ");
  const staying = holdersOf(blackhole).filter((it) => !going.includes(it) && !it.refused);
  const sent = blackhole.neighbors.filter((it) => it.sent).map((it) => it.neighbor);
  let effect = `The blackhole is lifted here${sent.length ? ` and at ${someOf(sent, 8)}` : ""}. Any flood reaches the prefix again, unless a rule or a wider blackhole stops it.`;
  if (identity.prefixes)
    effect =
      "Unless someone else holds it too, the blackhole is lifted, and any flood reaches the prefix again.";
  if (staying.length) effect = `The prefix stays blackholed, as it is also held by ${names(staying)}.`;
  if (blackhole.state === "refused") effect = "It is refused, so no traffic changes.";
  const lines = [
    `This removes the hold of ${names(going)}.`,
    effect,
    ...going
      .filter(({ attack }) => attack !== null)
      .map(
        ({ attack }) =>
          `The detector keeps its rules, and does not blackhole this host again during attack ${attack}.`,
      ),
  ];
  const body = [h("p", { class: "well code" }, blackhole.prefix), ...lines.map((line) => h("p", {}, line))];
  const title = staying.length ? "Remove this hold?" : "Remove this blackhole?";
  return { title, body, confirm: "Remove it", cancel: "Keep it" };
}
