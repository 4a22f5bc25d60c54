const initialBackoff = 500; // in milliseconds; it doubles with each failure
const maxBackoff = 15_000;
const maxRetryAfter = 3_600_000;
const refusalPatience = 60_000;

/** A Backoff counts consecutive failures, and says how long to wait after each. */
export class Backoff {
  failures = 0;
  /** @type {number | undefined} when the current run of refusals began, if the last failure was one */
  #refusedSince;

  reset() {
    this.failures = 0;
    this.#refusedSince = undefined;
  }

  /**
   * Counts a failure, and returns a random delay in milliseconds.
   * @param {number} retryAfter the least delay that the server asked for
   */
  next(retryAfter = 0) {
    const backoff = Math.min(initialBackoff * 2 ** this.failures, maxBackoff);
    this.failures++;
    return Math.max(Math.min(retryAfter, maxRetryAfter), backoff / 2) + Math.random() * backoff / 2;
  }

  /**
   * Reports whether something in front of the hub has been refusing every request for so long that it is final.
   * @param {{isForeignRefusal: boolean}} failure the latest failure
   */
  isExhaustedBy({ isForeignRefusal }) {
    this.#refusedSince = isForeignRefusal ? this.#refusedSince ?? Date.now() : undefined;
    return this.#refusedSince !== undefined && Date.now() - this.#refusedSince >= refusalPatience;
  }
}
