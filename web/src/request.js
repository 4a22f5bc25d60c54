/** @import { Entry, SubscriptionSpec } from "./subscription_set.js" */
import { Failure } from "./failure.js";
import { setIntervalUntil } from "./signals.js";

/**
 * An Endpoint is the hub's URL and the credentials to send to it.
 * @typedef {object} Endpoint
 * @property {string} url
 * @property {Record<string, string>} headers
 * @property {RequestCredentials} credentials
 * @property {string} [rights] the Mercure-Rights header that a shared stream must have; unset if it is not shared
 */

const maxURLLength = 6000; // proxies refuse about 8,000 bytes

/**
 * Requests a stream with one subscription per group. A subscription's number is the index of its group.
 * @param {Endpoint} endpoint
 * @param {SubscriptionSpec[][]} groups
 * @param {AbortSignal} signal
 */
export async function requestStream(endpoint, groups, signal) {
  const query = streamQuery(groups.map(group => group[0]));
  const fitsInURL = endpoint.url.length + query.length <= maxURLLength;
  const reply = await (fitsInURL ? send(endpoint, query, { signal }) : sendLong(endpoint, query, signal));
  const rights = await rightsOf(reply);
  if (endpoint.rights && rights !== endpoint.rights) {
    throw new Failure("the credentials have changed", { unshared: true });
  }
  const body = /** @type {ReadableStream<Uint8Array>} */ (reply.body).getReader();
  return { body, subject: rights.split(".")[0] };
}

/**
 * Sends a long query with the QUERY method, or in the URL if a proxy or router does not support that method.
 * @param {Endpoint} endpoint
 * @param {string} query
 * @param {AbortSignal} signal
 */
async function sendLong(endpoint, query, signal) {
  const headers = { ...endpoint.headers, "Content-Type": "application/x-www-form-urlencoded" };
  let reply;
  try {
    reply = await send(endpoint, "", { method: "QUERY", body: query, headers, signal });
  } catch (thrown) {
    // The cause may be a failed CORS preflight, or a network error.
    reply = await send(endpoint, query, { signal });
    if (!isFromHub(reply)) throw thrown;
    return reply;
  }
  const methodUnsupported = !isFromHub(reply) && [400, 403, 404, 405, 501].includes(reply.status);
  return methodUnsupported ? send(endpoint, query, { signal }) : reply;
}

/** @param {Response} reply */
const isFromHub = reply => reply.headers.has("Accept-Query");

/**
 * Asks the hub for a string that is the same for all credentials with the same rights.
 * @param {Endpoint} endpoint
 * @param {AbortSignal} signal
 */
export async function requestRights(endpoint, signal) {
  return rightsOf(await send(endpoint, "mercure_probe=1", { signal }));
}

/** @param {Response} reply */
async function rightsOf(reply) {
  const rights = reply.headers.get("Mercure-Rights");
  if (!reply.ok || !rights) throw await Failure.fromResponse(reply);
  return rights;
}

/**
 * @param {Endpoint} endpoint
 * @param {string} query
 * @param {RequestInit} options
 */
function send({ url, headers, credentials }, query, options) {
  const address = new URL(url);
  address.search = [address.search, query].filter(part => part).join("&");
  return fetch(address, { headers, credentials, cache: "no-store", ...options });
}

/** @param {SubscriptionSpec[]} specs */
function streamQuery(specs) {
  // The selectors are sorted by name, so that their numbers stay valid if a server sorts the query.
  const selectors = [...new Set(specs.flatMap(spec => spec.selectors))].sort();
  const numbers = new Map(selectors.map((selector, number) => [selector, number]));
  const members = specs.map(({ selectors, mode, cursor }) => {
    const selectorNumbers = selectors.map(selector => numbers.get(selector));
    return `mercure_sub=${selectorNumbers.join(",")}+${mode}+${encodeURIComponent(cursor)}`;
  });
  return [...selectors, ...members, "topic_fields=1"].join("&");
}

/**
 * Groups the entries that would receive the same updates: those with the same selectors, mode and cursor.
 * @param {Entry[]} entries
 */
export function groupIdentical(entries) {
  /** @type {Map<string, Entry[]>} */
  const groups = new Map();
  for (const entry of entries) {
    const key = JSON.stringify([entry.selectors, entry.mode, entry.cursor]);
    const group = groups.get(key) ?? [];
    group.push(entry);
    groups.set(key, group);
  }
  return [...groups.values()];
}

/** A Watchdog aborts a request that has gone silent. It uses the wall clock, which keeps running during sleep. */
export class Watchdog {
  /** How many milliseconds of silence it allows. */
  timeout = 15_000;
  #lastActivityAt = Date.now();

  /** @param {AbortController} request */
  constructor(request) {
    let lastCheckAt = Date.now();
    setIntervalUntil(1000, request.signal, () => {
      const now = Date.now();
      // A hidden tab's timers may be delayed by a minute, so only a longer pause means that the machine slept.
      const slept = now - Math.max(lastCheckAt, this.#lastActivityAt) > 120_000;
      if (slept || now - this.#lastActivityAt > this.timeout) request.abort(new Failure("there was no answer in time"));
      lastCheckAt = now;
    });
  }

  /** Restarts the timeout, because data has arrived. */
  reset() {
    this.#lastActivityAt = Date.now();
  }
}
