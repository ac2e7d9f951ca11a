// The elements that say why something is missing, unknown or not set up, and where it is in force.

import { badge, empty, heading, hint, withCodeSpans } from "./components.js";
import { h } from "./dom.js";
import { rate, sentence } from "./format.js";

/**
 * Says how to turn on a feature that is not configured.
 * @param {string} text What is missing.
 * @param {string[]} example The lines of a configuration.
 */
export const howToConfigure = (text, example) =>
  h(
    "div",
    { class: "body" },
    h("p", {}, withCodeSpans(`${text} Add this to the configuration file, and run \`floodwall reload\`:`)),
    h("pre", { class: "well code" }, example.join("\n")),
  );

/**
 * Returns the page for a token that may not see its subject.
 * @param {string} title
 * @param {string} subject
 * @returns {Page}
 */
export const closedPage = (title, subject) => ({
  title,
  content: [heading(title), empty(`Your token sees no ${subject}.`)],
});

/**
 * Renders the daemon's reason for something. It may quote another host, so its direction is isolated.
 * @param {string | null | undefined} text
 */
export function reasonText(text) {
  if (!text) return null;
  // A URL at the start must not get a capital letter.
  return h("bdi", { class: "untrusted" }, withCodeSpans(/^https?:/.test(text) ? text : sentence(text)));
}

/** Stands for a figure that is not known, and so must not read as zero. */
export const unknown = () => h("span", { class: "hint" }, "unknown");

/** @param {{packets: number, bits: number}} traffic */
export const rateCell = ({ packets, bits }) => [rate(packets, "packets"), hint(rate(bits, "bits"))];

/**
 * Renders one line of a list of who has something and who lacks it.
 * @param {HTMLElement} state A badge.
 * @param {Child} who
 * @param {string | null} [reason]
 */
export const placeLine = (state, who, reason) =>
  h("div", { class: "place" }, state, h("div", {}, who, reason && hint(reasonText(reason))));

/** A badge that looks neither good nor bad, for a state that is not known. */
export function unknownBadge(word = "unknown") {
  const element = badge(word, "plain");
  element.classList.add("unknown");
  return element;
}
