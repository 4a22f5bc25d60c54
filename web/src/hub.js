/** @import { ConnectOptions, Hub, Person, State } from "../types.js" */
/** @import { Rights } from "./endpoint.js" */
/** @import { SubscriptionHost } from "./subscription.js" */
/** @import { Notice } from "./subscription_set.js" */
import { Backoff } from "./backoff.js";
import { cursorDistance } from "./cursor.js";
import { Endpoint } from "./endpoint.js";
import { Failure } from "./failure.js";
import { startPresence } from "./presence.js";
import { Renewer } from "./renewer.js";
import { StreamSeries } from "./series.js";
import { sleep, whenAborted } from "./signals.js";
import { PageSubscription } from "./subscription.js";
import { SubscriptionSet } from "./subscription_set.js";
import { canShare, rightsHaveGrown, runSharedStream } from "./tabs.js";
import { startWatch } from "./watch.js";
import { withWatchdog } from "./watchdog.js";

const maxShareFailures = 2; // after this many, a tab opens a stream of its own
const pageEvents = ["pagehide", "freeze", "pageshow", "resume", "online", "visibilitychange"];

/** @type {typeof import("../types.js").connect} */
export const connect = (options = {}) => new Connection(options, false);

/**
 * A Connection keeps a page's subscriptions connected. It is always in one of four phases:
 *
 *   idle        there is no subscription
 *   running     it gets credentials, and then runs a series of streams, its own or a shared one, until that fails
 *   waiting     it backs off after a failure
 *   suspended   the page is frozen, or kept for the Back button
 *
 *   idle ── subscribe ──▶ running ── failure ──▶ waiting ── the delay has passed, or the page is shown ──▶ running
 *   running, waiting ── the network is back, or the tabs must regroup ──▶ running
 *   running, waiting ── pagehide, freeze ──▶ suspended ── pageshow, resume ──▶ running
 *   any phase ── the last subscription ends ──▶ idle
 *
 * Leaving a phase aborts all that it started. The page sees `state`, which is "open" once a running phase has a stream.
 * @implements {Hub}
 */
export class Connection extends EventTarget {
  /** @type {State} */
  state = "closed";
  /** @type {Failure | null} */
  error = null;

  /** @type {"idle" | "running" | "waiting" | "suspended"} */
  #phase = "idle";
  #phaseController = new AbortController();
  #options;
  #trustsAnonymous;
  /** @type {SubscriptionHost | undefined} made for the first subscription, so that connect does nothing on a server */
  #lazyHost;
  #subscriptions = new SubscriptionSet();
  /** @type {Set<AbortController>} those of the running watches and presence lists */
  #watches = new Set();
  #backoff = new Backoff();
  #openedAt = 0; // when the running phase's stream opened, or 0 if it has not
  #newestCursor = ""; // the newest position that any subscription has been given
  #shareFailures = 0; // the number of failed attempts to share a stream since a stream last opened
  #hasOwnCookie = false; // other tabs set a cookie with different rights, so this tab cannot share their stream

  /**
   * @param {ConnectOptions} options
   * @param {boolean} trustsAnonymous a page that has no credentials is known to need none
   */
  constructor(options, trustsAnonymous) {
    super();
    if (typeof options !== "object" || options instanceof URL) throw new TypeError("mercure: connect takes options, such as {url}");
    if (options.token != null && typeof options.token !== "function") throw new TypeError("mercure: `token` must be a function that returns a fresh token");
    this.#options = options;
    this.#trustsAnonymous = trustsAnonymous;
  }

  get #host() {
    if (this.#lazyHost) return this.#lazyHost;
    const endpoint = new Endpoint(this.#options);
    const renewer = new Renewer(endpoint, (rights, isWider) => this.#onRenewed(rights, isWider));
    this.#lazyHost = {
      subscriptions: this.#subscriptions, endpoint, renewer, trustsAnonymous: this.#trustsAnonymous, observe: notice => this.#observe(notice),
    };
    return this.#lazyHost;
  }

  /** @type {Hub["subscribe"]} */
  subscribe = (selectors, onUpdate, options = {}) => {
    const now = { cursor: this.#newestCursor, continues: this.state === "open" };
    const subscription = new PageSubscription(this.#host, selectors, onUpdate, options, now);
    if (this.#phase === "idle") {
      for (const type of pageEvents) globalThis.addEventListener?.(type, this.#onPageEvent, true);
      this.#setState("connecting", null);
      this.#run(true);
    }
    return {
      get cursor() {
        return subscription.cursor;
      },
      close: () => {
        subscription.close();
        queueMicrotask(() => this.#stopIfUnused(null)); // deferred, since another subscription may replace this one
      },
    };
  };

  /** @type {Hub["watch"]} */
  watch = (selectors, load, options = {}) => this.#addWatch(controller => startWatch(this, selectors, load, options, controller));

  /** @type {Hub["presence"]} */
  presence = (topic, onChange, options = {}) => this.#addWatch(controller => {
    startPresence(this, this.#host, topic, /** @type {(people: Person[]) => void} */ (onChange), options, controller);
  });

  /** @param {(controller: AbortController) => void} start */
  #addWatch(start) {
    const controller = new AbortController();
    start(controller);
    this.#watches.add(controller);
    whenAborted(controller.signal, () => this.#watches.delete(controller));
    return { close: () => controller.abort() };
  }

  close = () => {
    for (const watch of this.#watches) watch.abort();
    this.#lazyHost?.renewer.cancelAll();
    this.#subscriptions.entries.clear();
    this.#stopIfUnused(null);
  };

  /**
   * Leaves the current phase, and returns a signal that is aborted when the new one ends.
   * @param {"idle" | "running" | "waiting" | "suspended"} phase
   * @param {unknown} [reason]
   */
  #enter(phase, reason) {
    this.#phaseController.abort(reason);
    this.#phaseController = new AbortController();
    this.#phase = phase;
    return this.#phaseController.signal;
  }

  /**
   * @param {State} state
   * @param {Failure | null} error
   */
  #setState(state, error) {
    if (state === this.state && error === this.error) return;
    this.state = state;
    this.error = error;
    queueMicrotask(() => this.dispatchEvent(new Event("statechange")));
  }

  /** @param {Failure | null} error */
  #setDisconnected(error) {
    for (const entry of this.#subscriptions.entries) entry.spec.continues = false;
    this.#setState(this.state === "connecting" && !error ? "connecting" : "reconnecting", error);
  }

  /** @param {Failure | null} refusal the refusal that ended the last subscription, if any */
  #stopIfUnused(refusal) {
    if (this.#phase === "idle" || this.#subscriptions.entries.size > 0) return;
    this.#enter("idle");
    for (const type of pageEvents) globalThis.removeEventListener?.(type, this.#onPageEvent, true);
    this.#backoff.reset();
    this.#hasOwnCookie = false;
    this.#setState("closed", refusal);
  }

  /** @param {Event} event */
  #onPageEvent = ({ type }) => {
    if (type === "pagehide" || type === "freeze") {
      this.#enter("suspended");
      this.#backoff.reset();
      this.#setDisconnected(null);
    } else if (this.#phase === "suspended") {
      if (type === "pageshow" || type === "resume") this.#run(true);
    } else if (this.#phase === "waiting") {
      if (!globalThis.document?.hidden && !this.error?.retryAfter) this.#run(true);
    } else if (type === "online") {
      // The stream has probably died without a word, and the watchdog would take half a minute to notice.
      this.#setDisconnected(this.error);
      this.#run(true);
    }
  };

  /** @param {Notice} notice */
  #observe(notice) {
    if ("cursor" in notice && !(cursorDistance(notice.cursor, this.#newestCursor) < 0)) this.#newestCursor = notice.cursor;
    if (notice.kind === "open" && this.#phase === "running") {
      this.#openedAt ||= Date.now();
      this.#shareFailures = 0;
      this.#setState("open", null);
    } else if (notice.kind === "refused") {
      queueMicrotask(() => this.#stopIfUnused(new Failure(notice.message, notice))); // onError may subscribe again
    }
  }

  /**
   * Moves the tab to another stream if it shares one, and its renewed credentials have other rights than that.
   * @param {Rights | undefined} rights
   * @param {boolean} isWider
   */
  #onRenewed(rights, isWider) {
    const { sharedRights, usesCookies } = this.#host.endpoint;
    if (this.#phase !== "running" || !sharedRights || sharedRights === rights?.digest) return;
    this.#hasOwnCookie = usesCookies && !isWider;
    this.#run(false, isWider ? rightsHaveGrown : undefined);
  }

  /**
   * Enters the running phase.
   * @param {boolean} needsCredentials
   * @param {unknown} [reason] why the previous phase ends
   */
  async #run(needsCredentials, reason) {
    const signal = this.#enter("running", reason);
    const { endpoint } = this.#host;
    this.#openedAt = 0;
    try {
      const rights = await withWatchdog(signal, async signal => {
        await null; // so that the credentials are newer than all the subscriptions that the page is making now
        if (needsCredentials) await endpoint.loadCredentials(this.error?.status === 401);
        const shares = this.#options.shareTabs && canShare() && this.#shareFailures < maxShareFailures && !this.#hasOwnCookie;
        return shares ? endpoint.requestRights(signal) : undefined;
      });
      signal.throwIfAborted();
      endpoint.sharedRights = rights?.digest;
      await (rights ? runSharedStream(this.#subscriptions, endpoint, signal) : new StreamSeries(this.#subscriptions, endpoint, signal).run());
    } catch (thrown) {
      if (!signal.aborted) this.#onFailure(Failure.from(thrown));
    }
  }

  /** @param {Failure} failure */
  #onFailure(failure) {
    if (this.#openedAt) {
      const hasLasted = Date.now() - this.#openedAt > 2000;
      const failures = hasLasted ? 0 : Math.min(this.#backoff.failures, 2);
      this.#backoff.reset();
      this.#backoff.failures = failures;
    }
    if (failure.unshared) this.#shareFailures += failure.status ? maxShareFailures : 1;
    if (failure.unshared && this.#backoff.failures === 0) {
      this.#backoff.failures++;
      this.#run(true); // nothing is wrong with the hub, so the page need not know
    } else if (this.#backoff.isExhaustedBy(failure)) {
      this.#backoff.reset();
      this.#wait(failure);
      for (const entry of [...this.#subscriptions.entries]) this.#subscriptions.notify(entry, { kind: "refused", ...failure.toPlainObject() });
    } else {
      // A single failure is usually an expired token, a dropped connection or a restart, so only the second is logged.
      if (this.#backoff.failures === 1) console.warn(`mercure: ${this.#host.endpoint.url} has failed again, and will be retried: ${failure.message}`);
      this.#wait(failure);
    }
  }

  /**
   * Enters the waiting phase.
   * @param {Failure} failure
   */
  async #wait(failure) {
    const signal = this.#enter("waiting");
    this.#setDisconnected(failure);
    await sleep(this.#backoff.next(failure.retryAfter), signal);
    if (!signal.aborted) this.#run(true);
  }
}
