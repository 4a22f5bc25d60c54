// Tabs with the same rights share a stream. The tab that holds a Web Lock is the leader: it runs the
// stream, and passes each tab its own notices. Every tab keeps its own cursors, and accepts notices
// from one leader only. So the next leader resumes exactly after what each tab has received.
//
// Tabs may have different releases of this module. The name of the lock and the channel has the version of the
// messages, which include specs and notices. It must change whenever they do, other than by an optional field.

/** @import { Endpoint } from "./endpoint.js" */
/** @import { Entry, Notice, SubscriptionSet, SubscriptionSpec } from "./subscription_set.js" */
import { Failure } from "./failure.js";
import { runLeader } from "./leader.js";
import { aborted, setIntervalUntil, childController } from "./signals.js";

/**
 * A BroadcastMessage goes to all tabs. "leading" announces a new leader, "bye" says that a tab has
 * left, "want" lists all of a tab's subscriptions by number, and "regroup" says that fresh credentials have more rights.
 * @typedef {{type: "leading"} | {type: "regroup"} | {type: "ping", tab: string} | {type: "bye", tab: string}
 *   | {type: "want", tab: string, session: string, specs: Map<number, SubscriptionSpec>}} BroadcastMessage
 */

/**
 * A LeaderMessage goes from the leader to one tab.
 * @typedef {{type: "pong", session: string, secret: string} | {type: "notice", number: number, notice: Notice}
 *   | {type: "failed", session: string} & ReturnType<Failure["toPlainObject"]>} LeaderMessage
 */

const maxMissedPings = 3; // pings are a second apart; a leader that misses more is assumed to be frozen

/**
 * Reports whether a refusal may be caused by the size of all tabs' subscriptions together, and not by one of them.
 * @param {{status: number, message: string}} refusal
 */
const isOverLimit = ({ status, message }) => status >= 413 || message.includes("Limits.");

/** A tab leaves its stream with this reason to have the other tabs renew their credentials too, and follow it. */
export const rightsHaveGrown = new Failure("another tab has been given more rights", { unshared: true });

export const canShare = () => Boolean(globalThis.navigator?.locks && globalThis.BroadcastChannel);

/**
 * Receives the updates for a set of subscriptions through the leader's stream. It throws when that stream fails.
 * @param {SubscriptionSet} subscriptions
 * @param {Endpoint} endpoint
 * @param {AbortSignal} signal
 */
export async function runSharedStream(subscriptions, endpoint, signal) {
  const name = `mercure 2 ${endpoint.sharedRights} ${endpoint.url}`; // 2 is the version of the messages
  const tab = crypto.randomUUID();
  const broadcastChannel = new BroadcastChannel(name);
  const inbox = new BroadcastChannel(tab);
  const membership = childController(signal); // is aborted when this tab stops sharing
  const candidate = new Candidate(name, endpoint, membership);
  /** @type {Map<number, Entry>} the entries that were sent to the leader; no number is used twice */
  const entriesByNumber = new Map();
  let lastNumber = 0;
  let session = ""; // identifies the current leader's record of this tab
  let unansweredPings = 0;

  /** @param {BroadcastMessage} message */
  const broadcast = message => broadcastChannel.postMessage(message);

  function sendSubscriptions() {
    if (!session || membership.signal.aborted) return;
    const unnumbered = new Set(subscriptions.entries);
    for (const [number, entry] of entriesByNumber) {
      const wanted = unnumbered.delete(entry);
      if (!wanted) entriesByNumber.delete(number);
    }
    for (const entry of unnumbered) entriesByNumber.set(++lastNumber, entry);
    const specs = new Map([...entriesByNumber].map(([number, entry]) => [number, entry.spec]));
    broadcast({ type: "want", tab, session, specs });
  }

  let sendQueued = false;
  subscriptions.onchange = () => {
    if (sendQueued) return;
    sendQueued = true;
    queueMicrotask(() => {
      sendQueued = false;
      sendSubscriptions();
    });
  };
  broadcastChannel.onmessage = (/** @type {MessageEvent<BroadcastMessage>} */ { data }) => {
    if (data.type === "regroup") membership.abort(rightsHaveGrown);
    if (data.type !== "leading") return;
    unansweredPings = 0;
    broadcast({ type: "ping", tab });
  };
  inbox.onmessage = (/** @type {MessageEvent<LeaderMessage>} */ { data: message }) => {
    if (membership.signal.aborted) return;
    unansweredPings = 0;
    if (message.type === "notice") {
      const { notice } = message;
      const entry = entriesByNumber.get(message.number);
      if (entry && notice.kind === "refused" && isOverLimit(notice)) {
        membership.abort(new Failure(notice.message, { ...notice, unshared: true }));
      } else if (entry) {
        subscriptions.notify(entry, notice);
      }
    } else if (message.type === "failed") {
      if (message.session === session) membership.abort(new Failure(message.message, message));
    } else if (message.session !== session) {
      session = message.session;
      endpoint.identity.adopt(message.secret);
      entriesByNumber.clear(); // the new leader repeats any notices still in transit from the previous one
      sendSubscriptions();
    }
  };
  setIntervalUntil(1000, membership.signal, () => {
    unansweredPings++;
    if (unansweredPings > maxMissedPings) {
      unansweredPings = 0;
      candidate.stealLock();
    }
    broadcast({ type: "ping", tab });
  });
  broadcast({ type: "ping", tab });

  await aborted(membership.signal);
  // Only one tab may go on with the stream's identity. Unless all are leaving, that is the next leader.
  const leadsTheWay = signal.reason === rightsHaveGrown;
  if (!leadsTheWay && !candidate.hasFailed) endpoint.identity.release();
  broadcast(leadsTheWay ? { type: "regroup" } : { type: "bye", tab });
  broadcastChannel.close();
  inbox.close();
  throw membership.signal.reason;
}

/** A Candidate waits for the lock, and runs the leader while it holds the lock. */
class Candidate {
  /** Whether this tab was the leader, and has told the others that its stream has failed. */
  hasFailed = false;
  #shouldSteal = false;
  /** @type {AbortController | undefined} ends the current wait for the lock, or the current leadership */
  #attempt;

  /**
   * @param {string} name
   * @param {Endpoint} endpoint
   * @param {AbortController} membership is aborted if the stream fails
   */
  constructor(name, endpoint, membership) {
    this.#run(name, endpoint, membership);
  }

  /** Takes the lock from the tab that holds it. */
  stealLock() {
    this.#shouldSteal = true;
    this.#attempt?.abort();
  }

  /**
   * @param {string} name
   * @param {Endpoint} endpoint
   * @param {AbortController} membership
   */
  async #run(name, endpoint, membership) {
    while (!membership.signal.aborted) {
      const attempt = childController(membership.signal);
      const options = this.#shouldSteal ? { steal: true } : { signal: attempt.signal };
      this.#attempt = attempt;
      this.#shouldSteal = false;
      try {
        await navigator.locks.request(name, options, () => runLeader(name, endpoint, attempt.signal));
      } catch (thrown) {
        const interrupted = attempt.signal.aborted || thrown instanceof DOMException && thrown.name === "AbortError";
        this.hasFailed = thrown instanceof Failure;
        if (thrown instanceof Failure) membership.abort(thrown);
        else if (!interrupted) membership.abort(new Failure(String(thrown), { unshared: true }));
      }
      attempt.abort();
    }
  }
}
