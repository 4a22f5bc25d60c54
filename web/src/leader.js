/** @import { Link } from "./request.js" */
/** @import { Entry } from "./roster.js" */
/** @import { Call, News } from "./tabs.js" */
import { carry } from "./carry.js";
import { Failure } from "./failure.js";
import { Roster } from "./roster.js";
import { every } from "./signals.js";

const forgetAfter = 150_000; // milliseconds; a hidden tab may ping only once a minute

/**
 * A Follower is a tab as the leader knows it. The leader's own is one too.
 * @typedef {object} Follower
 * @property {string} session names this record of the tab, which it must know to change it
 * @property {BroadcastChannel} channel
 * @property {Map<number, Entry>} entries by the tab's numbers for them
 * @property {number} heard when it last pinged
 */

/**
 * Carries the subscriptions of all tabs on a channel. If the stream fails, it tells them and throws.
 * @param {string} name
 * @param {Link} link
 * @param {AbortSignal} signal
 */
export async function lead(name, link, signal) {
  const roster = new Roster();
  const calls = new BroadcastChannel(name);
  /** @type {Map<string, Follower>} */
  const followers = new Map();

  /** @param {string} tab */
  function forget(tab) {
    const follower = followers.get(tab);
    followers.delete(tab);
    follower?.entries.forEach(entry => roster.remove(entry));
    follower?.channel.close();
  }

  /** @param {string} tab */
  function answerPing(tab) {
    const known = followers.get(tab);
    const follower = known ?? { session: crypto.randomUUID(), channel: new BroadcastChannel(tab), entries: new Map(), heard: 0 };
    followers.set(tab, follower);
    follower.heard = Date.now();
    const pong = () => followers.get(tab) === follower && post(follower, { type: "pong", session: follower.session });
    // Firefox may pass messages to a tab whose timers and stream it has stopped, so only a timer proves life.
    if (known) setTimeout(pong);
    else pong();
  }

  calls.onmessage = (/** @type {MessageEvent<Call>} */ { data: call }) => {
    if (call.type === "leading") return;
    const follower = followers.get(call.tab);
    if (call.type === "ping") {
      answerPing(call.tab);
    } else if (call.type === "bye") {
      forget(call.tab);
    } else if (follower?.session === call.session) {
      enrol(roster, follower, call.wishes);
    }
  };
  every(10_000, signal, () => {
    for (const [tab, { heard }] of followers) {
      if (Date.now() - heard > forgetAfter) forget(tab);
    }
  });
  calls.postMessage({ type: "leading" });
  try {
    await carry(roster, link, signal);
  } catch (thrown) {
    if (signal.aborted) return; // the next tab takes over
    for (const follower of followers.values()) {
      post(follower, { type: "failed", session: follower.session, ...Failure.from(thrown).plain() });
    }
    throw thrown;
  } finally {
    calls.close();
    for (const tab of followers.keys()) forget(tab);
  }
}

/**
 * @param {Follower} follower
 * @param {News} news
 */
function post(follower, news) {
  follower.channel.postMessage(news);
}

/**
 * Makes a follower's entries those that it wishes for. One that is known keeps its
 * cursor, which is ahead of the tab's by the news that is under way.
 * @param {Roster} roster
 * @param {Follower} follower
 * @param {Map<number, import("./roster.js").Wish>} wishes
 */
function enrol(roster, follower, wishes) {
  for (const [number, entry] of follower.entries) {
    if (wishes.has(number)) continue;
    follower.entries.delete(number);
    roster.remove(entry);
  }
  for (const [number, wish] of wishes) {
    if (follower.entries.has(number)) continue;
    /** @type {Entry} */
    const entry = { ...wish, receive: notice => post(follower, { type: "notice", number, notice }) };
    follower.entries.set(number, entry);
    roster.add(entry);
  }
}
