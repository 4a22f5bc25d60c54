import { Backoff } from "./backoff.js";
import { aborted, childController, sleep } from "./signals.js";

export const defaultSpacing = 1000; // in milliseconds
const maxFirstDelay = 100; // spreads out the pages that get one update at the same moment

/**
 * A Reloader calls a function whenever what it loads has changed. It runs one load at a time and never cancels one,
 * and the last load always starts after the last change.
 */
export class Reloader {
  #load;
  #spacing;
  #onError;
  #signal;
  #backoff = new Backoff();
  #isStale = false; // something has changed since the last load started, or that load has failed
  #isRunning = false; // it is loading, or waiting to
  #notBefore = 0; // the earliest time for the next load

  /**
   * @param {() => unknown} load
   * @param {{spacing: number, onError: (error: unknown) => void, signal: AbortSignal}} options spacing is the least time between two starts
   */
  constructor(load, { spacing, onError, signal }) {
    this.#load = load;
    this.#spacing = spacing;
    this.#onError = onError;
    this.#signal = signal;
  }

  /** @param {boolean} [isFirst] the page has nothing to show yet, so there is no random delay */
  invalidate(isFirst = false) {
    this.#isStale = true;
    if (!this.#isRunning) this.#run(isFirst ? 0 : Math.random() * Math.min(this.#spacing, maxFirstDelay));
  }

  /** @param {number} delay */
  async #run(delay) {
    this.#isRunning = true;
    while (this.#isStale) {
      await sleep(Math.max(delay, Math.ceil(this.#notBefore - performance.now())), this.#signal);
      await untilVisible(this.#signal);
      if (this.#signal.aborted) return;
      this.#isStale = false;
      this.#notBefore = performance.now() + this.#spacing * (1 + Math.random() / 2);
      await this.#loadOnce();
    }
    this.#isRunning = false;
  }

  async #loadOnce() {
    const load = this.#load;
    try {
      await load();
      this.#backoff.reset();
    } catch (error) {
      this.#isStale = true;
      this.#notBefore = Math.max(this.#notBefore, performance.now() + this.#backoff.next());
      if (!this.#signal.aborted) this.#onError(error);
    }
  }
}

/** @param {AbortSignal} signal */
async function untilVisible(signal) {
  if (!globalThis.document?.hidden) return;
  const waiting = childController(signal);
  document.addEventListener("visibilitychange", () => document.hidden || waiting.abort(), { signal: waiting.signal });
  await aborted(waiting.signal);
}
