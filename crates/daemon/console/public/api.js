// Requests to the daemon, the token that they carry, and whether they get through.

const TOKEN = "floodwall-token";
const READ_PATIENCE = 10_000;
const WRITE_PATIENCE = 30_000;

/** Tells of `lost` and `found` as the daemon stops and starts answering, and of a `rejected` token. */
export const connection = new EventTarget();

let skew = 0;
/** The browser's clock may be wrong, and expiry goes by the daemon's. */
export const daemonTime = () => Date.now() + skew;

/** The token lasts as long as the tab. */
export const token = {
  get: () => sessionStorage.getItem(TOKEN),
  set: (/** @type {string} */ secret) => sessionStorage.setItem(TOKEN, secret),
  forget: () => sessionStorage.removeItem(TOKEN),
};

/** A request failed. The status is 0 if there was no answer. */
export class Failure extends Error {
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
export const hasStatus = (error, status) => error instanceof Failure && error.status === status;

/** @param {unknown} error */
export const causeOf = (error) => (error instanceof Error ? error.message : String(error));

/**
 * @param {string} method
 * @param {string} route
 * @param {object | undefined} body
 * @param {AbortSignal} signal
 */
async function send(method, route, body, signal) {
  const headers = { Authorization: `Bearer ${token.get()}`, "Content-Type": "application/json" };
  const request = new Request(`api/v1/${route}`, { method, headers, signal, body: JSON.stringify(body) });
  const response = await fetch(request).catch(() => null);
  if (signal.aborted && signal.reason?.name !== "TimeoutError") throw signal.reason;
  // These are also what a proxy says for a daemon that is gone.
  if (!response || [502, 503, 504].includes(response.status)) {
    connection.dispatchEvent(new Event("lost"));
    const doubt = method === "GET" ? "" : ", so it is not known whether it did this";
    throw new Failure(0, `the daemon does not answer${doubt}`);
  }
  connection.dispatchEvent(new Event("found"));
  const offset = Date.parse(response.headers.get("Date") ?? "") - Date.now();
  skew = Math.abs(offset) > 2000 ? offset : 0;
  if (response.ok) return response;
  if (response.status === 401) connection.dispatchEvent(new Event("rejected"));
  const problem = await response.json().catch(() => ({}));
  throw new Failure(response.status, problem.detail ?? `the daemon answered ${response.status}`);
}

/**
 * A route with those of the parameters that are not empty.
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
  send("GET", route, undefined, AbortSignal.any([signal, AbortSignal.timeout(READ_PATIENCE)]));

/**
 * @template T
 * @param {string} route
 * @param {AbortSignal} signal
 * @returns {Promise<T>}
 */
export const get = async (route, signal) => (await read(route, signal)).json();

/**
 * One page of a list, and the parameters of the next if there is one.
 * @template T
 * @param {string} route
 * @param {AbortSignal} signal
 * @returns {Promise<{rows: T[], total: number, next: URLSearchParams | null}>}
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
 * Leaving the page does not abort it, as it may be a change.
 * @template T
 * @param {"POST" | "DELETE"} method
 * @param {string} route
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export const ask = async (method, route, body) =>
  (await send(method, route, body, AbortSignal.timeout(WRITE_PATIENCE))).json();

/**
 * Gives each object of a stream to `take`, until the stream ends.
 * @template T
 * @param {string} route
 * @param {AbortSignal} signal
 * @param {(line: T) => void} take
 */
export async function follow(route, signal, take) {
  const { body } = await send("GET", route, undefined, signal);
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  while (reader) {
    const { value } = await reader.read().catch(() => ({ value: undefined }));
    if (value === undefined) return;
    const lines = (rest + value).split("\n");
    rest = lines.pop() ?? "";
    for (const line of lines) take(JSON.parse(line));
  }
}
