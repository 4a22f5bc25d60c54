/** @import { Hub, Person, PresenceOptions, Selector, Subscription, Update } from "../types.js" */
/** @import { SubscriptionHost } from "./subscription.js" */
import { Backoff } from "./backoff.js";
import { callSafely, errorReporter, Failure } from "./failure.js";
import { PeopleList } from "./people.js";
import { sleep, whenAborted } from "./signals.js";
import { onRightsChange, personFields } from "./subscription.js";
import { withWatchdog } from "./watchdog.js";

/**
 * A PeopleReply is the hub's list of the subscriptions to a topic. docs/formats.md describes it.
 * @typedef {{selector: Selector, cursor: string, subscriptions: {topic: string, person: string, payload?: unknown}[]}} PeopleReply
 */

/**
 * Implements Hub.presence: it fetches the list, follows the events from there, and does that again after a gap.
 * It runs until the controller is aborted, and aborts it if it is refused.
 * @param {Hub} hub
 * @param {SubscriptionHost} host
 * @param {string} topic
 * @param {(people: Person[]) => void} onChange
 * @param {PresenceOptions} options
 * @param {AbortController} controller
 */
export function startPresence(hub, host, topic, onChange, { onError }, controller) {
  if (!topic || typeof topic !== "string") throw new TypeError("mercure: the first argument of presence must be a topic");
  if (typeof onChange !== "function") throw new TypeError("mercure: the second argument of presence must be a function");
  const query = `mercure_presence=${encodeURIComponent(topic)}`;
  const { signal } = controller;
  const people = new PeopleList(list => callSafely(() => onChange(list)));
  /** @type {Subscription | undefined} */
  let subscription;
  let isLoading = false;

  /** @param {Error} error */
  function fail(error) {
    if (signal.aborted) return;
    controller.abort();
    errorReporter(onError)(error);
  }

  /** @param {Update} update */
  function applyEvent(update) {
    const [id, hint] = personFields.get(update)?.split(" ") ?? [];
    if (!id) return; // a publisher has used the topic
    const { active, payload } = JSON.parse(update.data);
    if (!people.isComparable(id)) reload();
    else if (active) people.join(update.topics[0], id, payload);
    else people.leave(update.topics[0], hint === "may-return");
  }

  /** @param {number} delay is random by default, since all pages may have a gap at once */
  async function reload(delay = 200 + 800 * Math.random()) {
    if (isLoading) return;
    isLoading = true;
    await sleep(delay, signal);
    const reply = await fetchPeople(host, query, signal).catch(fail);
    if (!reply || signal.aborted) return;
    isLoading = false;
    people.replaceAll(reply.subscriptions);
    subscription?.close();
    subscription = hub.subscribe(reply.selector, applyEvent, { after: reply.cursor, onGap: reload, [onRightsChange]: reload, onError: fail });
  }

  whenAborted(signal, () => {
    subscription?.close();
    people.close();
  });
  reload(0);
}

/**
 * Tries until it has the list, and throws if the refusal is final even with fresh credentials.
 * @param {SubscriptionHost} host
 * @param {string} query
 * @param {AbortSignal} signal
 * @returns {Promise<PeopleReply>}
 */
async function fetchPeople({ endpoint, renewer }, query, signal) {
  const backoff = new Backoff();
  const renewalsBefore = endpoint.renewalsStarted;
  const renew = () => new Promise(resolve => renewer.request(() => resolve(undefined), endpoint.lastGrant));
  if (!endpoint.usesCookies && !endpoint.headers.Authorization && !signal.aborted) await renew();
  for (;;) {
    signal.throwIfAborted();
    const isFresh = !endpoint.canRenew || endpoint.renewal.number > renewalsBefore;
    try {
      return await withWatchdog(signal, async signal => {
        const request = endpoint.send(query, { signal, headers: { ...endpoint.headers, Accept: "application/json" } });
        await endpoint.rightsOf(request, signal);
        return (await request).json();
      });
    } catch (thrown) {
      signal.throwIfAborted();
      const failure = Failure.from(thrown);
      const mayRenew = failure.status === 401 && endpoint.canRenew || failure.status === 403 && !isFresh;
      if (failure.final && !mayRenew || backoff.isExhaustedBy(failure)) throw failure;
      if (backoff.failures === 1) console.warn(`mercure: presence could not be listed, and will be retried: ${failure.message}`);
      const delay = backoff.next(failure.retryAfter);
      await sleep(mayRenew && backoff.failures === 1 ? 0 : delay, signal);
      if (mayRenew && !signal.aborted) await renew();
    }
  }
}
