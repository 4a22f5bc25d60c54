/** @import { Endpoint } from "./endpoint.js" */
/** @import { Entry, SubscriptionSpec } from "./subscription_set.js" */
/** @import { BroadcastMessage, LeaderMessage } from "./tabs.js" */
import { Failure } from "./failure.js";
import { StreamSeries } from "./series.js";
import { setIntervalUntil, sleep } from "./signals.js";
import { SubscriptionSet } from "./subscription_set.js";

const gatherTime = 100; // in milliseconds; how long a new leader waits to hear from the other tabs
const followerTimeout = 150_000; // in milliseconds; a hidden tab may ping only once per minute

/**
 * A Follower is the leader's record of a tab. The leader's own tab is a follower too.
 * @typedef {object} Follower
 * @property {string} session identifies this record; the tab must send it to change its subscriptions
 * @property {BroadcastChannel} channel
 * @property {Map<number, Entry>} entries the tab's subscriptions, by the numbers that the tab gave them
 * @property {number} lastPingAt when the tab last pinged
 */

/**
 * Runs one stream for the subscriptions of all tabs on a channel. If the stream fails, it tells the tabs and throws.
 * @param {string} name
 * @param {Endpoint} endpoint
 * @param {AbortSignal} signal
 */
export async function runLeader(name, endpoint, signal) {
  const subscriptions = new SubscriptionSet();
  const broadcastChannel = new BroadcastChannel(name);
  /** @type {Map<string, Follower>} */
  const followers = new Map();

  /** @param {string} tab */
  function removeFollower(tab) {
    const follower = followers.get(tab);
    followers.delete(tab);
    follower?.entries.forEach(entry => subscriptions.remove(entry));
    follower?.channel.close();
  }

  /** @param {string} tab */
  function answerPing(tab) {
    const known = followers.get(tab);
    const follower = known ?? {
      session: crypto.randomUUID(),
      channel: new BroadcastChannel(tab),
      entries: new Map(),
      lastPingAt: 0,
    };
    followers.set(tab, follower);
    follower.lastPingAt = Date.now();
    endpoint.identity.isShared ||= followers.size > 1;
    const pong = () => followers.get(tab) === follower && post(follower, { type: "pong", session: follower.session, secret: endpoint.identity.secret });
    // Firefox may pass messages to a tab whose timers and stream it has stopped.
    // So only a reply from a timer proves that the leader is still running.
    if (known) setTimeout(pong);
    else pong();
  }

  broadcastChannel.onmessage = (/** @type {MessageEvent<BroadcastMessage>} */ { data: message }) => {
    if (message.type === "leading" || message.type === "regroup") return;
    const follower = followers.get(message.tab);
    if (message.type === "ping") {
      answerPing(message.tab);
    } else if (message.type === "bye") {
      removeFollower(message.tab);
    } else if (follower?.session === message.session) {
      syncEntries(subscriptions, follower, message.specs);
    }
  };
  setIntervalUntil(10_000, signal, () => {
    for (const [tab, { lastPingAt }] of followers) {
      if (Date.now() - lastPingAt > followerTimeout) removeFollower(tab);
    }
  });
  broadcastChannel.postMessage({ type: "leading" });
  try {
    // A first request with the subscriptions of only some tabs would have the others leave presence.
    if (endpoint.identity.isShared) await sleep(gatherTime, signal);
    await new StreamSeries(subscriptions, endpoint, signal).run();
  } catch (thrown) {
    if (signal.aborted) return; // the next tab takes over
    for (const follower of followers.values()) {
      post(follower, { type: "failed", session: follower.session, ...Failure.from(thrown).toPlainObject() });
    }
    throw thrown;
  } finally {
    broadcastChannel.close();
    for (const tab of followers.keys()) removeFollower(tab);
  }
}

/**
 * @param {Follower} follower
 * @param {LeaderMessage} message
 */
function post(follower, message) {
  follower.channel.postMessage(message);
}

/**
 * Makes a follower's entries match the subscriptions that it asks for. An existing entry keeps
 * its cursor, which is ahead of the tab's cursor by the notices that are still in transit.
 * @param {SubscriptionSet} subscriptions
 * @param {Follower} follower
 * @param {Map<number, SubscriptionSpec>} specs
 */
function syncEntries(subscriptions, follower, specs) {
  for (const [number, entry] of follower.entries) {
    if (specs.has(number)) continue;
    follower.entries.delete(number);
    subscriptions.remove(entry);
  }
  for (const [number, spec] of specs) {
    if (follower.entries.has(number)) continue;
    /** @type {Entry} */
    const entry = { spec, receive: notice => post(follower, { type: "notice", number, notice }) };
    follower.entries.set(number, entry);
    subscriptions.add(entry);
  }
}
