/** @import { Endpoint } from "./endpoint.js" */
/** @import { Entry, SubscriptionSpec } from "./subscription_set.js" */
import { isFromHub } from "./diagnose.js";
import { Failure } from "./failure.js";

const maxURLLength = 6000; // proxies refuse about 8,000 bytes

/**
 * Requests a stream, and throws a Failure unless the hub accepts it.
 * @param {Endpoint} endpoint
 * @param {string} query
 * @param {AbortSignal} signal
 */
export async function requestStream(endpoint, query, signal) {
  async function attempt() {
    const request = sendQuery(endpoint, query, signal);
    const rights = await endpoint.rightsOf(request, signal);
    return { reply: await request, rights };
  }
  /** @param {unknown} thrown */
  const isAboutTheQuery = async thrown => Failure.from(thrown).isForeignRefusal && await endpoint.requestRights(signal).catch(() => undefined);

  // Middleware may refuse certain topics, or a proxy a long URL. That is as final as the hub's own refusal. It shows
  // in that a request with no topics gets through, both before and after the query is refused once more.
  try {
    return await attempt();
  } catch (thrown) {
    if (!await isAboutTheQuery(thrown)) throw thrown;
  }
  try {
    return await attempt();
  } catch (thrown) {
    if (await isAboutTheQuery(thrown)) Failure.from(thrown).foreign = false;
    throw thrown;
  }
}

/**
 * Sends a query in the URL, or if it is long, with the QUERY method. If a proxy or router does not support
 * that method, it uses a long URL after all.
 * @param {Endpoint} endpoint
 * @param {string} query
 * @param {AbortSignal} signal
 */
async function sendQuery(endpoint, query, signal) {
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
