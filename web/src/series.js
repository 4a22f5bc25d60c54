/** @import { Endpoint } from "./endpoint.js" */
/** @import { Entry, SubscriptionSet } from "./subscription_set.js" */
import { Backoff } from "./backoff.js";
/** @import { Failure } from "./failure.js" */
import { whenAborted } from "./signals.js";
import { heldBack, outOfStep, Stream, tooSlow } from "./stream.js";

// All times are in milliseconds.
const minSpacing = 100; // between two requests
const maxSpacing = 400; // the spacing grows to this while the subscriptions keep changing
const minTransitTime = 700; // a new subscription starts this long before it was made, or more on a slow link
const maxCatchUp = 1000; // how long a stream that is catching up holds the next change back
const maxUnanswered = 3000; // a replacement may be waiting for one of the browser's six connections to the host

/**
 * A StreamSeries keeps a stream open for a set of subscriptions. When the set changes, it opens another stream, and closes
 * the current one only when that has caught up. So the subscriptions that have not changed notice nothing.
 */
export class StreamSeries {
  #subscriptions;
  #endpoint;
  #signal;
  /** @type {Stream | undefined} */
  #current;
  #isStale = true; // the newest request does not match the set
  #replacedAt = -Infinity; // when the last request caught up or failed
  #spacing = minSpacing;
  #retryAt = 0;
  #backoff = new Backoff(); // for replacements that fail while the current stream goes on
  #transitTime = minTransitTime;
  /** @type {WeakSet<Entry>} the entries that the hub has accepted in an earlier request */
  #accepted = new WeakSet();
  #maxNewEntries = Infinity; // per request; halving this limit finds the entry that the hub refuses
  #wake = () => {};

  /**
   * @param {SubscriptionSet} subscriptions
   * @param {Endpoint} endpoint
   * @param {AbortSignal} signal
   */
  constructor(subscriptions, endpoint, signal) {
    this.#subscriptions = subscriptions;
    this.#endpoint = endpoint;
    this.#signal = signal;
  }

  /** Throws when no stream is left. A final refusal is not thrown, but reported to the entry that caused it. */
  async run() {
    this.#subscriptions.onchange = () => {
      this.#isStale = true;
      this.#wake();
    };
    whenAborted(this.#signal, () => this.#wake());
    try {
      for (;;) {
        await this.#untilRequestIsDue();
        await this.#replace();
      }
    } finally {
      this.#dropCurrent();
    }
  }

  /**
   * Waits until something has changed. It resumes in a later microtask, so changes that are made together go into one request.
   * @param {number} timeout
   */
  async #nextChange(timeout = Infinity) {
    this.#signal.throwIfAborted();
    const timer = timeout < Infinity ? setTimeout(() => this.#wake(), timeout) : undefined;
    await new Promise(resolve => this.#wake = () => resolve(undefined));
    clearTimeout(timer);
    this.#signal.throwIfAborted();
  }

  #dropCurrent() {
    this.#current?.close();
    this.#current = undefined;
  }

  async #untilRequestIsDue() {
    let blocksWhenDue = Infinity;
    await null; // lets the page finish making its first subscriptions
    for (;;) {
      const failure = this.#current?.failure;
      if (failure || this.#current?.state === "ended" || this.#subscriptions.entries.size === 0) this.#dropCurrent();
      if (failure) this.#handleFailure(failure, []);
      const current = this.#current;
      const isNeeded = this.#subscriptions.entries.size > 0 && (this.#isStale || !current);
      const wait = Math.max(this.#replacedAt + (current ? this.#spacing : minSpacing), this.#retryAt) - performance.now();
      if (isNeeded && wait <= 0) {
        // A new stream would send the update that is arriving all over again, so a large one might never get through.
        blocksWhenDue = Math.min(blocksWhenDue, current?.reader.blocksRead ?? 0);
        if (!current?.reader.isInBlock || current.reader.blocksRead > blocksWhenDue) return;
      }
      await this.#nextChange(isNeeded && wait > 0 ? wait : Infinity);
    }
  }

  async #replace() {
    this.#signal.throwIfAborted();
    const all = [...this.#subscriptions.entries];
    const newEntries = all.filter(entry => !this.#accepted.has(entry)).slice(0, this.#maxNewEntries);
    const requested = [...all.filter(entry => this.#accepted.has(entry)), ...newEntries];
    if (requested.length === 0) return;
    const keepsChanging = this.#isStale && performance.now() - this.#replacedAt < 2 * this.#spacing;
    this.#spacing = keepsChanging ? Math.min(2 * this.#spacing, maxSpacing) : minSpacing;
    const next = new Stream(this.#subscriptions, requested, this.#endpoint,
      { transitTime: this.#transitTime, mayWait: !this.#isStale, onChange: () => this.#wake(), signal: this.#signal });
    this.#isStale = requested.length < all.length;

    await this.#untilCaughtUp(next);
    if (next.timeToOpen) this.#transitTime = Math.max(2 * next.timeToOpen, minTransitTime);
    if (next.failure && !next.hasCaughtUp) {
      this.#isStale = true;
      this.#handleFailure(next.failure, newEntries);
      return;
    }
    this.#dropCurrent();
    this.#current = next;
    this.#replacedAt = performance.now();
    this.#backoff.reset();
    this.#maxNewEntries *= 2;
    for (const entry of newEntries) this.#accepted.add(entry);
  }

  /**
   * Waits until a stream has failed, or can take the current one's place.
   * @param {Stream} next
   */
  async #untilCaughtUp(next) {
    while (!next.failure && !next.hasCaughtUp && !next.isWaitingPoll) {
      const age = performance.now() - next.requestedAt;
      if (this.#current?.failure || next.state === "requested" && age > maxUnanswered) this.#dropCurrent();
      if (this.#isStale && next.state === "open" && age > next.timeToOpen + maxCatchUp) return;
      await this.#nextChange(maxCatchUp / 2);
    }
  }

  /**
   * Prepares for the next request, or throws if the page should know that it is not connected.
   * @param {Failure} failure
   * @param {Entry[]} newEntries those that the request had for the first time
   */
  #handleFailure(failure, newEntries) {
    this.#isStale = true;
    if (this.#current?.failure || this.#current?.state === "ended") this.#dropCurrent();
    if (failure === tooSlow) return;
    if (failure === outOfStep) {
      this.#dropCurrent();
    } else if (failure === heldBack) {
      this.#endpoint.fallback.start();
    } else if (failure.final) {
      this.#narrowDown(failure, newEntries);
    } else if (!this.#current || failure.status === 401 || failure.unshared) {
      throw failure;
    } else {
      this.#retryBesideCurrent(failure, this.#current);
    }
  }

  /**
   * Takes a step towards finding the entry that the hub refuses.
   * @param {Failure} refusal
   * @param {Entry[]} newEntries
   */
  #narrowDown(refusal, newEntries) {
    if (newEntries.length > 1) this.#maxNewEntries = Math.ceil(newEntries.length / 2);
    else if (newEntries.length === 1) this.#refuse(newEntries, refusal);
    else this.#accepted = new WeakSet();
  }

  /**
   * @param {Failure} failure
   * @param {Stream} current
   */
  #retryBesideCurrent(failure, current) {
    if (this.#backoff.isExhaustedBy(failure)) {
      this.#refuse([...this.#subscriptions.entries].filter(entry => !this.#accepted.has(entry)), failure);
    }
    if (this.#backoff.failures === 1) console.warn(`mercure: the subscriptions to ${this.#endpoint.url} cannot be changed for now: ${failure.message}`);
    // A limit may still count a stream that this client has closed, and an earlier release counts the current one too.
    const isOwnLimit = failure.status === 429 && this.#backoff.failures === 0;
    if (isOwnLimit && !current.canOverlap) this.#dropCurrent();
    const delay = this.#backoff.next(failure.retryAfter);
    this.#retryAt = performance.now() + (isOwnLimit ? minSpacing : delay);
  }

  /**
   * @param {Entry[]} entries
   * @param {Failure} refusal
   */
  #refuse(entries, refusal) {
    for (const entry of entries) this.#subscriptions.notify(entry, { kind: "refused", ...refusal.toPlainObject() });
  }
}
