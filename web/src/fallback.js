const firstPollingPeriod = 60_000; // in milliseconds; it doubles each time that a stream is held back
const maxPollingPeriod = 900_000;

/**
 * A Fallback decides between streaming and long polling. A poll is the same reply as a stream, which the hub ends after its
 * first batch, so it gets past whatever hands over only whole replies.
 */
export class Fallback {
  #pollUntil = 0;
  #period = firstPollingPeriod / 2;
  #hasWarned = false;

  get isPolling() {
    return Date.now() < this.#pollUntil;
  }

  /** Starts polling, because a stream seems to be held back. */
  start() {
    this.#period = Math.min(2 * this.#period, maxPollingPeriod);
    this.#pollUntil = Date.now() + this.#period;
  }

  /** Goes on polling for longer, because even the start of a poll was held back. */
  extend() {
    if (this.isPolling) this.#pollUntil = Date.now() + this.#period;
  }

  /** Goes back to streaming, because the start of a poll has come through well before its end. */
  stop() {
    this.#pollUntil = 0;
  }

  /**
   * Warns once. It is called when a poll has come back quickly, which shows that the hub is not merely slow.
   * @param {string} url
   */
  warn(url) {
    if (this.#hasWarned) return;
    this.#hasWarned = true;
    console.warn(`mercure: a proxy, compression middleware or a service worker is holding back the stream from ${url}, ` +
      "so this page uses long polling; turn buffering off for that URL");
  }
}
