import { Failure } from "./failure.js";
import { aborted, childController, setIntervalUntil } from "./signals.js";

/** A Watchdog aborts a request that has gone silent. It uses the wall clock, which keeps running during sleep. */
export class Watchdog {
  /** How many milliseconds of silence it allows. */
  timeout = 15_000;
  #lastActivityAt = Date.now();

  /** @param {AbortController} request */
  constructor(request) {
    let lastCheckAt = Date.now();
    setIntervalUntil(1000, request.signal, () => {
      const now = Date.now();
      // A hidden tab's timers may be delayed by a minute, so only a longer pause means that the machine slept.
      const slept = now - Math.max(lastCheckAt, this.#lastActivityAt) > 120_000;
      if (slept || this.silence > this.timeout) request.abort(new Failure("there was no answer in time"));
      lastCheckAt = now;
    });
  }

  /** The number of milliseconds since data last arrived. */
  get silence() {
    return Date.now() - this.#lastActivityAt;
  }

  /** Restarts the timeout, because data has arrived. */
  reset() {
    this.#lastActivityAt = Date.now();
  }
}

/**
 * Runs a task under a watchdog. It stops waiting even if the task ignores its signal.
 * @template T
 * @param {AbortSignal} signal
 * @param {(signal: AbortSignal) => Promise<T>} task
 * @returns {Promise<T>}
 */
export function withWatchdog(signal, task) {
  const controller = childController(signal);
  new Watchdog(controller);
  const interrupted = aborted(controller.signal).then(() => Promise.reject(controller.signal.reason));
  return Promise.race([task(controller.signal), interrupted]).finally(() => controller.abort());
}
