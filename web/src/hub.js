/** @import { ConnectOptions, Hub, State } from "../types.js" */
/** @import { Endpoint } from "./request.js" */
/** @import { Entry, Notice } from "./subscription_set.js" */
import { Failure, reportUncaught } from "./failure.js";
import { requestRights, Watchdog } from "./request.js";
import { aborted, childController } from "./signals.js";
import { runStream } from "./stream.js";
import { newEntry } from "./subscription.js";
import { SubscriptionSet } from "./subscription_set.js";
import { canShare, runSharedStream } from "./tabs.js";

const initialBackoff = 500; // in milliseconds; the backoff doubles with each failure
const maxBackoff = 15_000;
const maxRetryAfter = 3_600_000;
const maxShareFailures = 2; // after this many, a tab opens a stream of its own

/** @type {typeof import("../types.js").connect} */
export const connect = (options = {}) => new Connection(options);

/**
 * A Connection keeps a stream open for a page's subscriptions, and reconnects after failures and suspension.
 * @implements {Hub}
 */
class Connection extends EventTarget {
  /** @type {State} */
  state = "closed";
  /** @type {Failure | null} */
  error = null;

  #options;
  #url;
  #subscriptions = new SubscriptionSet();
  #failures = 0; // the number of failures since a stream last stayed open
  #openedAt = 0; // when the current attempt's stream opened, or 0 if it has not
  #shareFailures = 0; // the number of failed attempts to share a stream since a stream last opened
  #suspended = false; // the page is frozen, or kept for the Back button
  /** @type {AbortController | undefined} removes the page's event listeners; set while there are subscriptions */
  #pageListeners;
  /** @type {AbortController | undefined} stops #run; set while there are subscriptions and the page is not suspended */
  #runController;
  /** @type {AbortController | undefined} cuts the wait before the next attempt short */
  #retryWait;

  /** @param {ConnectOptions} options */
  constructor(options) {
    super();
    if (typeof options !== "object" || options instanceof URL) throw new TypeError("mercure: connect takes options, such as {url}");
    if (options.token != null && typeof options.token !== "function") throw new TypeError("mercure: `token` must be a function that returns a fresh token");
    this.#options = options;
    this.#url = new URL(options.url ?? "/.well-known/mercure", globalThis.location?.href).href;
  }

  /** @type {Hub["subscribe"]} */
  subscribe = (selectors, onUpdate, options = {}) => {
    const pageEntry = newEntry(selectors, onUpdate, options);
    let subject = ""; // the hash of the credentials' subject when this subscription last opened
    /** @type {Entry} */
    let entry = {
      ...pageEntry,
      receive: notice => {
        if (notice.kind === "open") {
          const subjectChanged = subject && subject !== notice.subject;
          subject = notice.subject;
          if (subjectChanged) onSubjectChange(notice.cursor);
        }
        if (notice.kind === "refused" || this.#subscriptions.entries.has(entry)) this.#receive(pageEntry, notice);
      },
    };
    /**
     * Reports a gap when the session has expired or another user has logged in, because the
     * previous user's updates will not arrive.
     * @param {string} cursor
     */
    const onSubjectChange = cursor => {
      if (entry.mode !== "all") { // resubscribe with no cursor, so that all current values follow the gap
        this.#subscriptions.remove(entry);
        entry = { ...entry, cursor: "" };
        this.#subscriptions.add(entry);
      }
      this.#receive(pageEntry, { kind: "gap", cursor });
    };
    this.#subscriptions.add(entry);
    this.#startOrStop();
    return {
      get cursor() {
        return entry.cursor;
      },
      close: () => {
        this.#subscriptions.remove(entry);
        queueMicrotask(() => this.#startOrStop()); // deferred, since another subscription may replace this one
      },
    };
  };

  close = () => {
    this.#subscriptions.entries.clear();
    this.#startOrStop();
  };

  /**
   * @param {Entry} pageEntry
   * @param {Notice} notice
   */
  #receive(pageEntry, notice) {
    try {
      pageEntry.receive(notice);
    } catch (error) {
      reportUncaught(error);
    }
    if (notice.kind === "open" && this.#runController) {
      this.#openedAt ||= Date.now();
      this.#shareFailures = 0;
      this.#setState("open", null);
    } else if (notice.kind === "refused" && this.#subscriptions.entries.size === 0) {
      this.#startOrStop(new Failure(notice.message, notice));
    }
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

  /**
   * Starts or stops the connection, which runs while there are subscriptions and the page is not suspended.
   * @param {Failure | null} refusal the refusal that ended the last subscription, if any
   */
  #startOrStop(refusal = null) {
    const hasSubscriptions = this.#subscriptions.entries.size > 0;
    if (!hasSubscriptions || this.#suspended) {
      this.#runController?.abort();
      this.#runController = undefined;
    }
    if (!hasSubscriptions) {
      this.#pageListeners?.abort();
      this.#pageListeners = undefined;
      this.#suspended = false;
      if (this.state !== "closed") this.#setState("closed", refusal);
      return;
    }
    this.#pageListeners ??= this.#watchPage();
    if (this.#runController) return;
    this.#setState(this.state === "closed" || this.state === "connecting" ? "connecting" : "reconnecting", null);
    if (this.#suspended) return;
    this.#runController = new AbortController();
    this.#failures = 0;
    this.#run(this.#runController.signal);
  }

  #watchPage() {
    const pageListeners = new AbortController();
    /** @type {(types: string[], callback: () => void) => void} */
    const on = (types, callback) => types.forEach(type =>
      globalThis.addEventListener?.(type, callback, { capture: true, signal: pageListeners.signal }));
    /** @param {boolean} suspended */
    const setSuspended = suspended => {
      this.#suspended = suspended;
      this.#startOrStop();
    };
    on(["pagehide", "freeze"], () => setSuspended(true));
    on(["pageshow", "resume"], () => setSuspended(false));
    on(["online", "visibilitychange"], () => {
      if (!globalThis.document?.hidden && !this.error?.retryAfter) this.#retryWait?.abort();
    });
    return pageListeners;
  }

  /** @param {AbortSignal} signal */
  async #run(signal) {
    while (!signal.aborted) {
      this.#openedAt = 0;
      const failure = await this.#attempt(signal).catch(Failure.from);
      if (signal.aborted || !failure) return;
      if (this.#openedAt) this.#failures = Date.now() - this.#openedAt > 2000 ? 0 : Math.min(this.#failures, 2);
      // A single failure is usually an expired token, a dropped connection or a restart, so only the second is logged.
      if (this.#failures === 1) console.warn(`mercure: ${this.#url} has failed again, and will be retried: ${failure.message}`);
      if (failure.unshared) this.#shareFailures += failure.final ? maxShareFailures : 1;
      this.#setState("reconnecting", failure);
      const backoff = Math.min(initialBackoff * 2 ** this.#failures, maxBackoff);
      this.#failures++;
      const retryWait = childController(signal);
      this.#retryWait = retryWait;
      const delay = Math.max(Math.min(failure.retryAfter, maxRetryAfter), backoff / 2) + Math.random() * backoff / 2;
      const timer = setTimeout(() => retryWait.abort(), delay);
      await aborted(retryWait.signal);
      clearTimeout(timer);
    }
  }

  /**
   * Runs a stream for the subscriptions, shared or not, until it fails.
   * @param {AbortSignal} signal
   */
  async #attempt(signal) {
    const preparing = childController(signal);
    new Watchdog(preparing);
    const interrupted = aborted(preparing.signal).then(() => Promise.reject(preparing.signal.reason));
    const endpoint = await Promise.race([this.#prepare(preparing.signal), interrupted])
      .finally(() => preparing.abort());
    signal.throwIfAborted();
    await (endpoint.rights ? runSharedStream : runStream)(this.#subscriptions, endpoint, signal);
  }

  /**
   * Gets fresh credentials. If the stream is to be shared, it also asks the hub what the credentials may read.
   * @param {AbortSignal} signal
   */
  async #prepare(signal) {
    const { token, renew, shareTabs, credentials = token ? "same-origin" : "include" } = this.#options;
    if (this.error?.status === 401) await renew?.();
    const bearer = await token?.();
    /** @type {Endpoint} */
    const endpoint = { url: this.#url, credentials, headers: bearer ? { Authorization: `Bearer ${bearer}` } : {} };
    if (!shareTabs || !canShare() || this.#shareFailures >= maxShareFailures) return endpoint;
    try {
      return { ...endpoint, rights: await requestRights(endpoint, signal) };
    } catch (thrown) {
      // The application may refuse the probe because it names no topics, so try a stream that is not shared.
      if (Failure.from(thrown).final) return endpoint;
      throw thrown;
    }
  }
}
