/** @import { Endpoint } from "./endpoint.js" */
/** @import { Entry, SubscriptionSpec } from "./subscription_set.js" */
import { isFromHub } from "./diagnose.js";

const maxURLLength = 6000; // proxies refuse about 8,000 bytes

/**
 * Sends a query in the URL, or if it is long, with the QUERY method. If a proxy or router does not support
 * that method, it uses a long URL after all.
 * @param {Endpoint} endpoint
 * @param {string} query
 * @param {AbortSignal} signal
 */
export async function sendQuery(endpoint, query, signal) {
  if (endpoint.url.length + query.length <= maxURLLength) return endpoint.send(query, { signal });
  const headers = { ...endpoint.headers, "Content-Type": "application/x-www-form-urlencoded" };
  let reply;
  try {
    reply = await endpoint.send("", { method: "QUERY", body: query, headers, signal });
  } catch (thrown) {
    // The cause may be a failed CORS preflight, or a network error.
    reply = await endpoint.send(query, { signal });
    if (!isFromHub(reply)) throw thrown;
    return reply;
  }
  const methodUnsupported = !isFromHub(reply) && [400, 403, 404, 405, 501].includes(reply.status);
  return methodUnsupported ? endpoint.send(query, { signal }) : reply;
}

/**
 * Returns the parameters for some subscriptions, as docs/formats.md describes them. A subscription's number is its index.
 * @param {SubscriptionSpec[]} specs
 * @param {number} transitTime how many milliseconds the request may take to reach the hub
 */
export function subscriptionParameters(specs, transitTime) {
  // The selectors are sorted by name, so that their numbers stay valid if a server sorts the query.
  const selectors = [...new Set(specs.flatMap(spec => spec.selectors))].sort();
  const selectorNumbers = new Map(selectors.map((selector, number) => [selector, number]));
  const parameters = [...selectors, "topic_fields=1"];
  const continuing = [];
  const now = Date.now();
  for (const [number, spec] of specs.entries()) {
    let mode = spec.latest ? "latest" : "all";
    if (spec.interval) mode += `:${spec.interval}`;
    const numbers = spec.selectors.map(selector => selectorNumbers.get(selector));
    parameters.push(`mercure_sub=${numbers.join(",")}+${mode}+${encodeURIComponent(spec.cursor)}`);
    if (spec.since) {
      const age = Math.ceil(Math.max(now - spec.since.at, 0) + transitTime);
      parameters.push(`mercure_since=${number}+${age}+${encodeURIComponent(spec.since.cursor)}`);
    }
    const wait = spec.interval && spec.ready ? spec.batchAt + spec.interval - now : 0;
    if (spec.continues) continuing.push(wait > 0 ? `${number}:${wait}` : number);
  }
  if (continuing.length > 0) parameters.push(`mercure_continue=${continuing.join(",")}`);
  return parameters;
}

/**
 * Groups the entries that would receive the same updates. Each group starts with its oldest entry.
 * @param {Entry[]} entries
 */
export function groupIdentical(entries) {
  /** @type {Map<string, Entry[]>} */
  const groups = new Map();
  for (const entry of entries) {
    const { selectors, latest, interval, cursor, since, continues, ready } = entry.spec;
    const startsAt = since && [since.cursor, Math.floor(since.at / 200)];
    const key = JSON.stringify([selectors, latest, interval, cursor, startsAt, continues, ready]);
    const group = groups.get(key) ?? [];
    group.push(entry);
    groups.set(key, group);
  }
  return [...groups.values()].map(group => group.sort((a, b) => (a.spec.since?.at ?? 0) - (b.spec.since?.at ?? 0)));
}
