// The links of the header, and which of them a token gets.

import { h } from "./dom.js";

const anybody = () => true;
/** A token with prefixes sees nothing of the network as a whole. */
const hasNoPrefixes = (/** @type {Api.Identity} */ { prefixes }) => !prefixes;

/**
 * Each link's page and label, and who gets it.
 * @type {[string, string, (identity: Api.Identity) => boolean][]}
 */
const LINKS = [
  ["", "Overview", anybody],
  ["attacks", "Attacks", anybody],
  ["rules", "Rules", anybody],
  ["add", "Add a rule", ({ read_only }) => !read_only],
  ["blackholes", "Blackholes", anybody],
  ["customers", "Customers", hasNoPrefixes],
  ["customers", "Quotas", ({ customer }) => customer !== null],
  ["exporters", "Exporters", hasNoPrefixes],
  ["fleet", "Fleet", hasNoPrefixes],
  ["explain", "Explain", anybody],
  ["log", "Log", anybody],
];

/**
 * @param {Api.Identity} identity
 * @param {string} [current] The name of the page that is shown.
 */
export function navigation(identity, current) {
  const links = LINKS.filter(([, , isFor]) => isFor(identity)).map(([name, label]) =>
    h("a", { href: `#/${name}`, "aria-current": name === current && "page" }, label),
  );
  return h("nav", {}, links);
}
