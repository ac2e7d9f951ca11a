// The frame around the pages, and the choice of page by the address.

import { causeOf, connection, get, hasStatus, token } from "./api.js";
import { h, update } from "./dom.js";
import { clock } from "./format.js";
import { live } from "./live.js";
import { addPage } from "./pages/add.js";
import { explainPage } from "./pages/explain.js";
import { logPage } from "./pages/log.js";
import { neighborPage } from "./pages/neighbor.js";
import { overviewPage } from "./pages/overview.js";
import { rulePage } from "./pages/rule.js";
import { rulesPage } from "./pages/rules.js";
import { signInPage } from "./pages/sign-in.js";
import { empty, heading, quoted } from "./parts.js";

/** @type {Map<string, (visit: Visit) => Page>} */
const PAGES = new Map([
  ["", overviewPage],
  ["rules", (visit) => (visit.subject ? rulePage(visit) : rulesPage(visit))],
  ["add", addPage],
  ["explain", explainPage],
  ["log", logPage],
  ["neighbors", neighborPage],
]);
const LINKS = [
  ["", "Overview"],
  ["rules", "Rules"],
  ["add", "Add a rule"],
  ["explain", "Explain"],
  ["log", "Log"],
];

const element = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {Api.Identity | null} */
let me = null;
let visit = new AbortController();

/** Ends what the last page was doing. */
function leave() {
  visit.abort();
  visit = new AbortController();
  return visit.signal;
}

/** @param {Page} page */
function show({ title, content }) {
  document.title = `${title} · floodwall`;
  element("page").replaceChildren(h("div", { class: "page" }, content));
  scrollTo(0, 0);
  /** @type {HTMLElement} */ (document.querySelector("[autofocus]") ?? element("page")).focus({
    preventScroll: true,
  });
}

/** @param {string} [current] */
function drawBar(current) {
  const link = (/** @type {string[]} */ [name, label]) =>
    h("a", { href: `#/${name}`, "aria-current": name === current && "page" }, label);
  const rights = [me?.read_only && "read-only", me?.prefixes?.join(", ")].filter(Boolean).join(" · ");
  update(
    element("bar"),
    h("span", { class: "brand" }, h("img", { src: "console/icon.svg", alt: "" }), "floodwall"),
    me && [
      h("nav", {}, LINKS.filter(([name]) => name !== "add" || !me?.read_only).map(link)),
      h(
        "span",
        { class: "who", title: rights },
        quoted(me.name.replace(/^token /, "")),
        rights && ` · ${rights}`,
      ),
      h("button", { type: "button", click: () => signOut() }, "Sign out"),
    ],
  );
}

/** @param {string} [cause] */
function signOut(cause) {
  leave();
  token.forget();
  me = null;
  element("notices").replaceChildren();
  drawBar();
  show(signInPage(cause, signIn));
}

/** @param {string} secret */
async function signIn(secret) {
  token.set(secret);
  try {
    me = await get("identity", leave());
    route();
  } catch (error) {
    signOut(hasStatus(error, 401) ? "that token is wrong, or has been deleted" : causeOf(error));
  }
}

function route() {
  // `floodwall demo --console` prints such an address. A fragment reaches no server.
  const given = location.hash.match(/^#token=([!-~]+)$/)?.[1];
  if (given) history.replaceState(null, "", "#/");
  const secret = given ?? token.get();
  if (!secret) return signOut();
  if (given || !me) return signIn(secret);

  const [, name = "", subject = "", query] = location.hash.match(/^#\/(\w*)\/?([\w.:]*)(?:\?(.*))?$/) ?? [];
  const signal = leave();
  const page = PAGES.get(name)?.({ me, subject, query: new URLSearchParams(query), signal });
  drawBar(name);
  show(page ?? { title: "Not found", content: [heading("Not found"), empty("There is no such page.")] });
  // Notices the daemon's loss and return on pages that ask it nothing.
  live(signal, 3000, h("div"), (signal) => get("identity", signal));
}

connection.addEventListener("lost", () => {
  if (!me || element("lost").hasChildNodes()) return;
  const since = `The daemon has not answered since ${clock(Date.now())}.`;
  update(element("lost"), h("b", {}, since), " What you see may be out of date. Trying again…");
});
connection.addEventListener("found", () => update(element("lost")));
connection.addEventListener("rejected", () => me && signOut("your token has been deleted"));
addEventListener("hashchange", route);
route();
