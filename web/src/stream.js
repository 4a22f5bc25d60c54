/** @import { Block } from "./blocks.js" */
/** @import { Endpoint } from "./request.js" */
/** @import { Entry, Notice, SubscriptionSet } from "./subscription_set.js" */
import { BlockReader } from "./blocks.js";
import { Failure } from "./failure.js";
import { groupIdentical, requestStream, Watchdog } from "./request.js";
import { aborted, childController } from "./signals.js";

// A stream stays open for at least this many milliseconds, however fast the subscriptions change.
const minStreamLifetime = 100;
const subscriptionsChanged = new Failure("the subscriptions have changed");

/**
 * Keeps a stream open for a set of subscriptions, and replaces the stream whenever the set changes.
 * It throws on any failure except a final refusal, which is reported to the entry that caused it.
 * @param {SubscriptionSet} subscriptions
 * @param {Endpoint} endpoint
 * @param {AbortSignal} signal
 */
export async function runStream(subscriptions, endpoint, signal) {
  /** @type {WeakSet<Entry>} the entries that the hub has accepted in an earlier request */
  let accepted = new WeakSet();
  let maxNewEntries = Infinity; // per request; halving this limit finds the entry that the hub refuses
  let replacing = false; // this client ended the last stream, and the hub may not have noticed yet
  for (;;) {
    await null; // lets changes that are made together go into one request
    signal.throwIfAborted();
    const all = [...subscriptions.entries];
    const newEntries = all.filter(entry => !accepted.has(entry)).slice(0, maxNewEntries);
    const requested = [...all.filter(entry => accepted.has(entry)), ...newEntries];
    try {
      await readConnection(subscriptions, requested, endpoint, signal);
    } catch (thrown) {
      const failure = Failure.from(thrown);
      if (failure === subscriptionsChanged) {
        for (const entry of newEntries) accepted.add(entry);
        maxNewEntries *= 2;
        replacing = true;
      } else if (failure.status === 429 && replacing) {
        replacing = false;
        await new Promise(resolve => setTimeout(resolve, minStreamLifetime));
      } else if (!failure.final) {
        throw failure;
      } else if (newEntries.length > 1) {
        maxNewEntries = Math.ceil(newEntries.length / 2);
      } else if (newEntries.length === 1) {
        subscriptions.notify(newEntries[0], { kind: "refused", ...failure.toPlainObject() });
      } else {
        accepted = new WeakSet();
      }
    }
  }
}

/**
 * Opens one connection and reads it to its end. It always throws the reason why the connection ended.
 * @param {SubscriptionSet} subscriptions
 * @param {Entry[]} requested
 * @param {Endpoint} endpoint
 * @param {AbortSignal} signal
 */
async function readConnection(subscriptions, requested, endpoint, signal) {
  const request = childController(signal);
  let stale = requested.length < subscriptions.entries.size; // the request does not match the set
  let replaceable = requested.length === 0; // the stream has been open for long enough to be replaced
  const replaceIfDue = () => stale && replaceable && request.abort(subscriptionsChanged);
  subscriptions.onchange = () => {
    stale = true;
    replaceIfDue();
  };
  try {
    if (requested.length === 0) await aborted(request.signal);
    request.signal.throwIfAborted();
    const watchdog = new Watchdog(request);
    const groups = groupIdentical(requested);
    const { body, subject } = await requestStream(endpoint, groups, request.signal);
    const reader = new BlockReader();
    for (;;) {
      const { done, value } = await body.read();
      if (done) throw new Failure("the hub ended the stream", { retryAfter: reader.retry });
      watchdog.reset();
      for (const block of reader.read(value)) {
        signal.throwIfAborted();
        // Presence events may have this type too, but they have an id.
        const isHubEvent = block.type === "mercure" && !block.id;
        const { type, heartbeat } = isHubEvent ? JSON.parse(block.data[0]) : { type: "", heartbeat: 0 };
        if (type === "open") {
          watchdog.timeout = heartbeat ? heartbeat * 1.5 + 3000 : Infinity;
          setTimeout(() => {
            replaceable = true;
            replaceIfDue();
          }, minStreamLifetime);
        }
        for (const [number, cursor] of block.subs) {
          for (const entry of groups[number]) subscriptions.notify(entry, toNotice(block, type, cursor, subject));
        }
      }
    }
  } catch (thrown) {
    throw request.signal.aborted ? request.signal.reason : thrown;
  } finally {
    request.abort();
  }
}

/**
 * @param {Block} block
 * @param {string} kind the type of the hub's own event, or "" if the block is not such an event
 * @param {string} cursor
 * @param {string} subject
 * @returns {Notice}
 */
function toNotice({ id, type, data, topics }, kind, cursor, subject) {
  if (kind === "open") return { kind, cursor, subject };
  if (kind === "ready" || kind === "gap") return { kind, cursor };
  if (kind || data.length === 0) return { kind: "moved", cursor };
  return { kind: "update", cursor, update: { id, type, data: data.join("\n"), topics: [...topics] } };
}
