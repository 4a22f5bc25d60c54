/** @import { ConnectOptions, Hub, State } from "../types.js" */
/** @import { Link } from "./request.js" */
/** @import { Entry, Notice } from "./roster.js" */
import { carry } from "./carry.js";
import { Failure, report } from "./failure.js";
import { requestRights, Watchdog } from "./request.js";
import { Roster } from "./roster.js";
import { aborted, within } from "./signals.js";
import { newEntry } from "./subscription.js";
import { canShare, share } from "./tabs.js";

const firstDelay = 500; // milliseconds; it doubles with each failure
const longestDelay = 15_000;
const longestRetryAfter = 3_600_000;
const mostMisfits = 2; // after which a tab has a stream of its own

/** @type {typeof import("../types.js").connect} */
export const connect = (options = {}) => new Connection(options);

/**
 * A Connection keeps a page's subscriptions carried, through failures and sleep.
 * @implements {Hub}
 */
class Connection extends EventTarget {
  /** @type {State} */
  state = "closed";
  /** @type {Failure | null} */
  error = null;

  #options;
  #url;
  #roster = new Roster();
  #failures = 0; // since a stream last stayed open
  #opened = 0; // when this attempt's stream did, or 0
  #misfits = 0; // attempts to share that did not work out, since a stream last opened
  #asleep = false; // the page is frozen, or kept for the Back button
  /** @type {AbortController | undefined} set while there are subscriptions */
  #watching;
  /** @type {AbortController | undefined} set while there are, and the page is awake */
  #running;
  /** @type {AbortController | undefined} cuts the wait before the next attempt short */
  #waiting;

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
    const page = newEntry(selectors, onUpdate, options);
    let subject = ""; // whose it was when it last opened
    /** @type {Entry} */
    let entry = {
      ...page,
      receive: notice => {
        if (notice.kind === "open") {
          const another = subject && subject !== notice.subject;
          subject = notice.subject;
          if (another) changeHands(notice.cursor);
        }
        if (notice.kind === "refused" || this.#roster.entries.has(entry)) this.#receive(page, notice);
      },
    };
    /**
     * The session has lapsed, or someone else has logged in. What was the last user's will not come.
     * @param {string} cursor
     */
    const changeHands = cursor => {
      if (entry.mode !== "all") { // a gap is followed by all current values
        this.#roster.remove(entry);
        entry = { ...entry, cursor: "" };
        this.#roster.add(entry);
      }
      this.#receive(page, { kind: "gap", cursor });
    };
    this.#roster.add(entry);
    this.#adjust();
    return {
      get cursor() {
        return entry.cursor;
      },
      close: () => {
        this.#roster.remove(entry);
        queueMicrotask(() => this.#adjust()); // another may take its place first
      },
    };
  };

  close = () => {
    this.#roster.entries.clear();
    this.#adjust();
  };

  /**
   * @param {Entry} page
   * @param {Notice} notice
   */
  #receive(page, notice) {
    try {
      page.receive(notice);
    } catch (error) {
      report(error);
    }
    if (notice.kind === "open" && this.#running) {
      this.#opened ||= Date.now();
      this.#misfits = 0;
      this.#show("open", null);
    } else if (notice.kind === "refused" && this.#roster.entries.size === 0) {
      this.#adjust(new Failure(notice.message, notice));
    }
  }

  /**
   * @param {State} state
   * @param {Failure | null} error
   */
  #show(state, error) {
    if (state === this.state && error === this.error) return;
    this.state = state;
    this.error = error;
    queueMicrotask(() => this.dispatchEvent(new Event("statechange")));
  }

  /**
   * Starts or stops, as the subscriptions and the page need.
   * @param {Failure | null} refusal what ended the last subscription
   */
  #adjust(refusal = null) {
    const wanted = this.#roster.entries.size > 0;
    if (!wanted || this.#asleep) {
      this.#running?.abort();
      this.#running = undefined;
    }
    if (!wanted) {
      this.#watching?.abort();
      this.#watching = undefined;
      this.#asleep = false;
      if (this.state !== "closed") this.#show("closed", refusal);
      return;
    }
    this.#watching ??= this.#watchPage();
    if (this.#running) return;
    this.#show(this.state === "closed" || this.state === "connecting" ? "connecting" : "reconnecting", null);
    if (this.#asleep) return;
    this.#running = new AbortController();
    this.#failures = 0;
    this.#run(this.#running.signal);
  }

  #watchPage() {
    const watching = new AbortController();
    /** @type {(types: string[], act: () => void) => void} */
    const on = (types, act) => types.forEach(type => globalThis.addEventListener?.(type, act, { capture: true, signal: watching.signal }));
    /** @param {boolean} asleep */
    const setAsleep = asleep => {
      this.#asleep = asleep;
      this.#adjust();
    };
    on(["pagehide", "freeze"], () => setAsleep(true));
    on(["pageshow", "resume"], () => setAsleep(false));
    on(["online", "visibilitychange"], () => {
      if (!globalThis.document?.hidden && !this.error?.retryAfter) this.#waiting?.abort();
    });
    return watching;
  }

  /** @param {AbortSignal} signal */
  async #run(signal) {
    while (!signal.aborted) {
      this.#opened = 0;
      const failure = await this.#attempt(signal).catch(Failure.from);
      if (signal.aborted || !failure) return;
      if (this.#opened) this.#failures = Date.now() - this.#opened > 2000 ? 0 : Math.min(this.#failures, 2);
      // Only one that comes again is more than an expiry, a cut or a restart.
      if (this.#failures === 1) console.warn(`mercure: ${this.#url} has failed again, and will be retried: ${failure.message}`);
      if (failure.unshared) this.#misfits += failure.final ? mostMisfits : 1;
      this.#show("reconnecting", failure);
      const backoff = Math.min(firstDelay * 2 ** this.#failures, longestDelay);
      this.#failures++;
      const waiting = within(signal);
      this.#waiting = waiting;
      const delay = Math.max(Math.min(failure.retryAfter, longestRetryAfter), backoff / 2) + Math.random() * backoff / 2;
      const timer = setTimeout(() => waiting.abort(), delay);
      await aborted(waiting.signal);
      clearTimeout(timer);
    }
  }

  /**
   * Carries the subscriptions until that fails.
   * @param {AbortSignal} signal
   */
  async #attempt(signal) {
    const preparing = within(signal);
    new Watchdog(preparing);
    const interrupted = aborted(preparing.signal).then(() => Promise.reject(preparing.signal.reason));
    const link = await Promise.race([this.#prepare(preparing.signal), interrupted]).finally(() => preparing.abort());
    signal.throwIfAborted();
    await (link.rights ? share : carry)(this.#roster, link, signal);
  }

  /**
   * Gets fresh credentials, and to share, asks the hub what they may read.
   * @param {AbortSignal} signal
   */
  async #prepare(signal) {
    const { token, renew, shareTabs, credentials = token ? "same-origin" : "include" } = this.#options;
    if (this.error?.status === 401) await renew?.();
    const bearer = await token?.();
    /** @type {Link} */
    const link = { url: this.#url, credentials, headers: bearer ? { Authorization: `Bearer ${bearer}` } : {} };
    if (!shareTabs || !canShare() || this.#misfits >= mostMisfits) return link;
    try {
      return { ...link, rights: await requestRights(link, signal) };
    } catch (thrown) {
      if (Failure.from(thrown).final) return link; // the application may want to see the topics
      throw thrown;
    }
  }
}
