/**
 * An Identity tells the hub that a series of streams has one subscriber, so that presence shows only what differs between
 * them. Tabs that share a stream share its identity, and two streams that do not replace each other must never have the same.
 */
export class Identity {
  secret = randomText();
  /** Whether another tab knows the secret. */
  isShared = false;
  #generation = 0;

  /** Returns the parameter for the next stream. Generations come from the clock, so another tab can carry the series on. */
  nextParameter() {
    this.#generation = Math.max(this.#generation + 1, Date.now());
    return `mercure_client=${this.secret}+${this.#generation}`;
  }

  /** @param {string} secret that of the tab that leads */
  adopt(secret) {
    if (secret === this.secret) return;
    this.secret = secret;
    this.isShared = true;
  }

  /** Leaves the identity to the other tabs, if they know it. */
  release() {
    if (this.isShared) this.secret = randomText();
    this.isShared = false;
  }
}

/** This is not crypto.randomUUID, because pages on plain HTTP lack that, and some native runtimes lack crypto. */
function randomText() {
  const words = globalThis.crypto?.getRandomValues(new Uint32Array(4)) ?? [0, 0, 0, 0].map(() => Math.random() * 2 ** 32 >>> 0);
  return [...words].map(word => word.toString(36).padStart(7, "0")).join("");
}
