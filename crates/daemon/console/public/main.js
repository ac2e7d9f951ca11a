// The console's entry point: the header, signing in, and the routing of URLs to pages.

import { connection, errorMessage, get, token } from "./api.js";
import { empty, heading, untrustedText } from "./components.js";
import { h, update } from "./dom.js";
import { timeOfDay } from "./format.js";
import { navigation } from "./navigation.js";
import { addPage } from "./pages/add.js";
import { attackPage } from "./pages/attack.js";
import { attacksPage } from "./pages/attacks.js";
import { blackholesPage } from "./pages/blackholes.js";
import { customerOrListPage } from "./pages/customer.js";
import { explainPage } from "./pages/explain.js";
import { exportersPage } from "./pages/exporters.js";
import { fleetPage } from "./pages/fleet.js";
import { logPage } from "./pages/log.js";
import { neighborPage } from "./pages/neighbor.js";
import { overviewPage } from "./pages/overview.js";
import { rulePage } from "./pages/rule.js";
import { rulesPage } from "./pages/rules.js";
import { signInPage } from "./pages/sign-in.js";
import { poll } from "./poll.js";

/** @type {Map<string, (context: PageContext) => Page>} */
const PAGES = new Map([
  ["", overviewPage],
  ["attacks", (context) => (context.pathParam ? attackPage(context) : attacksPage(context))],
  ["rules", (context) => (context.pathParam ? rulePage(context) : rulesPage(context))],
  ["add", addPage],
  ["explain", explainPage],
  ["log", logPage],
  ["neighbors", neighborPage],
  ["blackholes", blackholesPage],
  ["customers", customerOrListPage],
  ["exporters", exportersPage],
  ["fleet", fleetPage],
]);

const element = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {Api.Identity | null} */
let identity = null;
let currentPage = new AbortController();

/** Stops the current page's requests and timers, and returns the signal for the next page. */
function abortCurrentPage() {
  currentPage.abort();
  currentPage = new AbortController();
  return currentPage.signal;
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
function drawHeader(current) {
  const rights = [identity?.read_only && "read-only", identity?.prefixes?.join(", ")]
    .filter(Boolean)
    .join(" · ");
  update(
    element("bar"),
    h("span", { class: "brand" }, h("img", { src: "console/icon.svg", alt: "" }), "floodwall"),
    identity && [
      navigation(identity, current),
      h(
        "span",
        { class: "identity", title: rights },
        untrustedText(identity.name.replace(/^token /, "")),
        rights && ` · ${rights}`,
      ),
      h("button", { type: "button", click: () => signOut() }, "Sign out"),
    ],
  );
}

/** @param {string} [reason] */
function signOut(reason) {
  abortCurrentPage();
  token.forget();
  identity = null;
  element("notices").replaceChildren();
  drawHeader();
  show(signInPage(reason, signIn));
}

/** @param {string} secret */
async function signIn(secret) {
  token.set(secret);
  try {
    identity = await get("identity", abortCurrentPage());
    route();
  } catch (error) {
    signOut(errorMessage(error));
  }
}

function route() {
  // `floodwall demo --console` prints a URL with the token in its fragment, which is sent to no server.
  const tokenInUrl = location.hash.match(/^#token=([!-~]+)$/)?.[1];
  if (tokenInUrl) history.replaceState(null, "", "#/");
  const secret = tokenInUrl ?? token.get();
  if (!secret) return signOut();
  if (tokenInUrl || !identity) return signIn(secret);

  const [, name = "", pathParam = "", query] = location.hash.match(/^#\/(\w*)\/?([\w.:]*)(?:\?(.*))?$/) ?? [];
  const signal = abortCurrentPage();
  const page = PAGES.get(name)?.({ identity, pathParam, query: new URLSearchParams(query), signal });
  drawHeader(name);
  show(page ?? { title: "Not found", content: [heading("Not found"), empty("There is no such page.")] });
  // This keeps the offline banner up to date on pages that make no requests of their own.
  poll(signal, 3000, h("div"), (signal) => get("identity", signal));
}

connection.addEventListener("offline", () => {
  if (!identity || element("offline").hasChildNodes()) return;
  const since = `The daemon has not answered since ${timeOfDay(Date.now())}.`;
  update(element("offline"), h("b", {}, since), " What you see may be out of date. Trying again…");
});
connection.addEventListener("online", () => update(element("offline")));
connection.addEventListener("unauthorized", (event) => {
  if (identity) signOut(/** @type {CustomEvent<string | undefined>} */ (event).detail);
});
addEventListener("hashchange", route);
route();
