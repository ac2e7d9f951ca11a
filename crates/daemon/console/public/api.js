// The client for the daemon's API. It holds the token and reports whether the daemon is reachable.

export const TOKEN_KEY = "floodwall-token";
const READ_TIMEOUT_MS = 10_000;
const WRITE_TIMEOUT_MS = 30_000;

/**
 * After each request, fires `offline` or `online`. Fires `unauthorized`, with the reason, if the token is refused.
 * Fires `restarted` before the first answer of a daemon that has restarted is used.
 */
export const connection = new EventTarget();

let started = "";
/** Returns the time at which the daemon started. */
export const daemonStart = () => started;

/** Counts the changes of token, so that an answer to one user's request cannot reach the next user. */
let tokenChanges = 0;

let clockSkew = 0;
/** Returns the daemon's time, by which rules expire. The browser's clock may differ from it. */
export const daemonTime = () => Date.now() + clockSkew;

/** The token is kept until the tab is closed. */
export const token = {
  get: () => sessionStorage.getItem(TOKEN_KEY),
  /** @param {string | null} secret */
  set(secret) {
    if (secret === null) sessionStorage.removeItem(TOKEN_KEY);
    else sessionStorage.setItem(TOKEN_KEY, secret);
    tokenChanges += 1;
    started = "";
  },
};

/** A failed request. The status is 0 if the daemon did not respond. */
export class ApiError extends Error {
  /**
   * @param {number} status
   * @param {string} detail
   */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/**
 * @param {unknown} error
 * @param {number} status
 */
export const hasStatus = (error, status) => error instanceof ApiError && error.status === status;

/** @param {unknown} error */
export const errorMessage = (error) => (error instanceof Error ? error.message : String(error));

/**
 * @param {string} method
 * @param {string} route
 * @param {unknown} body
 * @param {AbortSignal} signal
 */
async function send(method, route, body, signal) {
  const headers = { Authorization: `Bearer ${token.get()}`, "Content-Type": "application/json" };
  const outgoing = new Request(`api/v1/${route}`, { method, headers, signal, body: JSON.stringify(body) });
  const changesBefore = tokenChanges;
  const response = await fetch(outgoing).catch(() => null);
  if (tokenChanges !== changesBefore) throw new ApiError(0, "a request from before signing out has ended");
  if (signal.aborted && signal.reason?.name !== "TimeoutError") throw signal.reason;
  // A proxy sends these statuses when it cannot reach the daemon.
  if (!response || [502, 503, 504].includes(response.status)) {
    connection.dispatchEvent(new Event("offline"));
    const caveat = method === "GET" ? "" : ", so it is not known whether it did this";
    throw new ApiError(0, `the daemon does not answer${caveat}`);
  }
  connection.dispatchEvent(new Event("online"));
  const offset = Date.parse(response.headers.get("Date") ?? "") - Date.now();
  clockSkew = Math.abs(offset) > 2000 ? offset : 0;
  const startedBefore = started;
  started = response.headers.get("Floodwall-Started") ?? started;
  if (startedBefore && started !== startedBefore) connection.dispatchEvent(new Event("restarted"));
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  if (response.status === 401)
    connection.dispatchEvent(new CustomEvent("unauthorized", { detail: problem.detail }));
  throw new ApiError(response.status, problem.detail ?? `the daemon answered ${response.status}`);
}

/**
 * Appends the parameters that are not empty to a route, as its query.
 * @param {string} route
 * @param {Record<string, string | null | undefined>} parameters
 */
export function withQuery(route, parameters) {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries(parameters)) if (value) query.set(name, value);
  return query.size ? `${route}?${query}` : route;
}

/**
 * @param {string} route
 * @param {AbortSignal} signal
 */
const read = (route, signal) =>
  send("GET", route, undefined, AbortSignal.any([signal, AbortSignal.timeout(READ_TIMEOUT_MS)]));

/**
 * @template T
 * @param {string} route
 * @param {AbortSignal} signal
 * @returns {Promise<T>}
 */
export const get = async (route, signal) => (await read(route, signal)).json();

/**
 * Fetches one page of a list, with the next page's query if there is one.
 * @template T
 * @param {string} route
 * @param {AbortSignal} signal
 * @returns {Promise<ListPage<T>>}
 */
export async function getPage(route, signal) {
  const response = await read(route, signal);
  const next = response.headers.get("Link")?.match(/\?([^>]*)>/)?.[1];
  return {
    rows: await response.json(),
    total: Number(response.headers.get("X-Total-Count")),
    next: next ? new URLSearchParams(next) : null,
  };
}

/**
 * Fetches a list, up to `maxPages` of it.
 * @template T
 * @param {string} route
 * @param {number} maxPages
 * @param {AbortSignal} signal
 * @returns {Promise<{rows: T[], isComplete: boolean}>}
 */
export async function getPages(route, maxPages, signal) {
  /** @type {ListPage<T>} */
  const { rows, next } = await getPage(route, signal);
  if (!next || maxPages === 1) return { rows, isComplete: !next };
  /** @type {{rows: T[], isComplete: boolean}} */
  const rest = await getPages(`${route.split("?")[0]}?${next}`, maxPages - 1, signal);
  return { ...rest, rows: [...rows, ...rest.rows] };
}

/**
 * @param {string} route
 * @param {AbortSignal} signal
 */
export const getFile = async (route, signal) => (await read(route, signal)).blob();

/**
 * Sends a request that may change something, and so is not aborted when the user leaves the page.
 * @template T
 * @template {string} Route
 * @param {"POST" | "DELETE"} method
 * @param {Route} route
 * @param {Api.RequestBody<Route>} [body]
 * @returns {Promise<T>}
 */
export const request = async (method, route, body) =>
  (await send(method, route, body, AbortSignal.timeout(WRITE_TIMEOUT_MS))).json();

/**
 * Passes each line of a JSON stream to `onLine`, until the stream ends.
 * @template T
 * @param {string} route
 * @param {AbortSignal} signal
 * @param {(line: T) => void} onLine
 * @param {() => unknown} [onOpen]
 */
export async function readStream(route, signal, onLine, onOpen) {
  const { body } = await send("GET", route, undefined, signal);
  onOpen?.();
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  let partialLine = "";
  while (reader) {
    const { value } = await reader.read().catch(() => ({ value: undefined }));
    if (value === undefined) return;
    const lines = (partialLine + value).split("\n");
    partialLine = lines.pop() ?? "";
    for (const line of lines) onLine(JSON.parse(line));
  }
}
