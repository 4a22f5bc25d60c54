/** @import { Endpoint, Rights } from "./endpoint.js" */
import { Failure } from "./failure.js";
import { withWatchdog } from "./watchdog.js";

// The time between two renewals doubles while they bring nothing new. All times are in milliseconds.
const minRenewalSpacing = 500;
const maxRenewalSpacing = 8000;
const renewalMemory = 30_000; // after this long with no renewal, the spacing starts again

/**
 * Reports whether credentials hold all that others do.
 * @param {string[]} grant
 * @param {string[]} other
 */
export const includesGrant = (grant, other) => other.every(hash => grant.includes(hash));

/** A Renewer fetches fresh credentials for the subscriptions that may need them. It does so for many at once, and not too often. */
export class Renewer {
  /** Whether the last renewal has failed. */
  isFailing = false;
  #endpoint;
  #onRenewed;
  /** @type {Set<() => void>} */
  #waiting = new Set();
  /** @type {string[]} what the credentials held when a subscription last found them wanting */
  #oldGrant = [];
  /** @type {"idle" | "scheduled" | "renewing"} */
  #state = "idle";
  #finishedAt = -Infinity;
  #spacing = minRenewalSpacing;

  /**
   * @param {Endpoint} endpoint
   * @param {(rights: Rights | undefined, isWider: boolean) => void} onRenewed isWider says that the new credentials hold all that the old ones did
   */
  constructor(endpoint, onRenewed) {
    this.#endpoint = endpoint;
    this.#onRenewed = onRenewed;
  }

  /** Whether a renewal that is requested now would start at once. */
  get isDue() {
    return this.#state !== "renewing" && performance.now() >= this.#finishedAt + this.#spacing;
  }

  /**
   * Calls back after the next renewal, even if that fails.
   * @param {() => void} callback
   * @param {string[]} oldGrant
   */
  request(callback, oldGrant) {
    this.#waiting.add(callback);
    this.#oldGrant = oldGrant;
    this.#schedule();
  }

  /** @param {() => void} callback */
  cancel(callback) {
    this.#waiting.delete(callback);
  }

  cancelAll() {
    this.#waiting.clear();
  }

  #schedule() {
    if (this.#state !== "idle" || this.#waiting.size === 0) return;
    this.#state = "scheduled";
    // The delay is random, so that two tabs that keep overwriting one cookie stop doing so at the same time.
    const delay = this.isDue ? 0 : this.#finishedAt + this.#spacing - performance.now() + Math.random() * minRenewalSpacing;
    setTimeout(() => this.#renew(), delay);
  }

  async #renew() {
    const callbacks = [...this.#waiting];
    const oldGrant = this.#oldGrant;
    this.#state = "idle";
    if (callbacks.length === 0) return;
    this.#state = "renewing";
    if (performance.now() - this.#finishedAt > renewalMemory) this.#spacing = minRenewalSpacing;
    this.#spacing = Math.min(2 * this.#spacing, maxRenewalSpacing);
    try {
      const rights = await withWatchdog(new AbortController().signal, signal => this.#endpoint.renew(signal));
      const { grant } = this.#endpoint.renewal;
      if (!includesGrant(oldGrant, grant)) this.#spacing = minRenewalSpacing;
      this.#onRenewed(rights, includesGrant(grant, oldGrant));
      this.isFailing = false;
    } catch (thrown) {
      if (!this.isFailing) console.warn(`mercure: the credentials could not be renewed, so private updates may be late: ${Failure.from(thrown).message}`);
      this.isFailing = true;
    }
    this.#finishedAt = performance.now();
    this.#state = "idle";
    for (const callback of callbacks) {
      const isStillWaiting = this.#waiting.delete(callback);
      if (isStillWaiting) callback();
    }
    this.#schedule();
  }
}
