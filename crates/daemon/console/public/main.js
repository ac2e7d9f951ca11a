// The console's entry point: the header, signing in, and the routing of URLs to pages.

import { connection, errorMessage, get, TOKEN_KEY, token } from "./api.js";
import { clearBanners } from "./banners.js";
import { empty, heading, untrustedText } from "./components.js";
import { h, update } from "./dom.js";
import { navigation } from "./navigation.js";
import { clearNotices } from "./notices.js";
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
import { restoreScroll } from "./scroll.js";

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

/** Under this key, the tab's storage has the name of the user whose drafts it holds. */
const USER_KEY = "floodwall-user";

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
  restoreScroll(currentPage.signal);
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
      h("button", { type: "button", click: signOut }, "Sign out"),
    ],
  );
}

/**
 * Removes all that the user could see, and asks for a token. The address stays, to lead back to its page.
 * @param {string} [reason]
 */
function showSignIn(reason) {
  abortCurrentPage();
  token.set(null);
  identity = null;
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  clearNotices();
  clearBanners();
  drawHeader();
  show(signInPage(reason, signIn));
}

function signOut() {
  showSignIn();
  sessionStorage.clear();
  history.replaceState(null, "", location.pathname);
}

/** @param {string} secret */
async function signIn(secret) {
  const signal = abortCurrentPage();
  identity = null;
  token.set(secret);
  try {
    /** @type {Api.Identity} */
    const user = await get("identity", signal);
    if (sessionStorage.getItem(USER_KEY) !== user.name) {
      for (const key of Object.keys(sessionStorage)) if (key !== TOKEN_KEY) sessionStorage.removeItem(key);
      sessionStorage.setItem(USER_KEY, user.name);
    }
    identity = user;
    clearNotices();
    route();
  } catch (error) {
    // A later attempt, such as a second click, has taken over if this one was aborted.
    if (!signal.aborted) showSignIn(errorMessage(error));
  }
}

function route() {
  // `floodwall demo --console` prints a URL with the token in its fragment, which is sent to no server.
  const tokenInUrl = location.hash.match(/^#token=([!-~]+)$/)?.[1];
  if (tokenInUrl) history.replaceState(null, "", "#/");
  const secret = tokenInUrl ?? token.get();
  if (!secret) return showSignIn();
  if (tokenInUrl || !identity) return signIn(secret);

  const [, name = "", pathParam = "", query] = location.hash.match(/^#\/(\w*)\/?([\w.:]*)(?:\?(.*))?$/) ?? [];
  const signal = abortCurrentPage();
  const page = PAGES.get(name)?.({ identity, pathParam, query: new URLSearchParams(query), signal });
  drawHeader(name);
  show(page ?? { title: "Not found", content: [heading("Not found"), empty("There is no such page.")] });
  // This keeps the banners up to date on pages that make no requests of their own.
  poll(signal, 3000, h("div"), (signal) => get("identity", signal));
}

connection.addEventListener("unauthorized", (event) => {
  if (identity) showSignIn(/** @type {CustomEvent<string | undefined>} */ (event).detail);
});
addEventListener("hashchange", route);
route();
