/** @import { Entry, Wish } from "./roster.js" */
import { Failure } from "./failure.js";
import { every } from "./signals.js";

/**
 * A Link is how to reach the hub.
 * @typedef {object} Link
 * @property {string} url
 * @property {Record<string, string>} headers
 * @property {RequestCredentials} credentials
 * @property {string} [rights] what a shared stream must be allowed to read
 */

const longestURL = 6000; // proxies refuse about 8,000 bytes

/**
 * Asks for a stream. Its subscriptions are numbered as the groups are.
 * @param {Link} link
 * @param {Wish[][]} groups
 * @param {AbortSignal} signal
 */
export async function requestStream(link, groups, signal) {
  const query = streamQuery(groups.map(group => group[0]));
  const short = link.url.length + query.length <= longestURL;
  const reply = await (short ? send(link, query, { signal }) : sendLong(link, query, signal));
  const rights = await rightsOf(reply);
  if (link.rights && rights !== link.rights) {
    throw new Failure("the credentials have changed", { unshared: true });
  }
  const body = /** @type {ReadableStream<Uint8Array>} */ (reply.body).getReader();
  return { body, subject: rights.split(".")[0] };
}

/**
 * Uses QUERY, or a long URL if something before the hub does not know that method.
 * @param {Link} link
 * @param {string} query
 * @param {AbortSignal} signal
 */
async function sendLong(link, query, signal) {
  const headers = { ...link.headers, "Content-Type": "application/x-www-form-urlencoded" };
  let reply;
  try {
    reply = await send(link, "", { method: "QUERY", body: query, headers, signal });
  } catch (thrown) {
    // It may have been a preflight that failed, or the network.
    reply = await send(link, query, { signal });
    if (!fromHub(reply)) throw thrown;
    return reply;
  }
  const unknown = !fromHub(reply) && [400, 403, 404, 405, 501].includes(reply.status);
  return unknown ? send(link, query, { signal }) : reply;
}

/** @param {Response} reply */
const fromHub = reply => reply.headers.has("Accept-Query");

/**
 * Returns a text that is the same for all credentials with the same rights.
 * @param {Link} link
 * @param {AbortSignal} signal
 */
export async function requestRights(link, signal) {
  return rightsOf(await send(link, "mercure_probe=1", { signal }));
}

/** @param {Response} reply */
async function rightsOf(reply) {
  const rights = reply.headers.get("Mercure-Rights");
  if (!reply.ok || !rights) throw await Failure.of(reply);
  return rights;
}

/**
 * @param {Link} link
 * @param {string} query
 * @param {RequestInit} options
 */
function send({ url, headers, credentials }, query, options) {
  const address = new URL(url);
  address.search = [address.search, query].filter(part => part).join("&");
  return fetch(address, { headers, credentials, cache: "no-store", ...options });
}

/** @param {Wish[]} wishes */
function streamQuery(wishes) {
  // Sorted by name, so that their numbers hold where a server sorts the query.
  const selectors = [...new Set(wishes.flatMap(wish => wish.selectors))].sort();
  const numbers = new Map(selectors.map((selector, number) => [selector, number]));
  const members = wishes.map(({ selectors, mode, cursor }) => {
    const own = selectors.map(selector => numbers.get(selector));
    return `mercure_sub=${own.join(",")}+${mode}+${encodeURIComponent(cursor)}`;
  });
  return [...selectors, ...members, "topic_fields=1"].join("&");
}

/**
 * Puts entries together that would get the same.
 * @param {Entry[]} entries
 */
export function groupAlike(entries) {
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

/** A Watchdog aborts a request that has gone silent. It goes by the date, which runs on during sleep. */
export class Watchdog {
  /** How many milliseconds of silence it allows. */
  patience = 15_000;
  #heard = Date.now();

  /** @param {AbortController} request */
  constructor(request) {
    let looked = Date.now();
    every(1000, request.signal, () => {
      const now = Date.now();
      const slept = now - Math.max(looked, this.#heard) > 120_000; // a hidden tab's timers may take a minute
      if (slept || now - this.#heard > this.patience) request.abort(new Failure("there was no answer in time"));
      looked = now;
    });
  }

  /** Notes that something has arrived. */
  feed() {
    this.#heard = Date.now();
  }
}
