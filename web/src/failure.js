/**
 * @typedef {object} FailureDetails
 * @property {number} [status] the HTTP status, or 0 if there was none
 * @property {number} [retryAfter] the least number of milliseconds to wait before a retry
 * @property {boolean} [unshared] the failure is that the tabs could not share a stream
 * @property {boolean} [foreign] something other than the hub has answered
 */

const refusalStatuses = [400, 403, 406, 413, 414, 431];

/** A Failure is the reason why a connection did not open, or ended. */
export class Failure extends Error {
  name = "HubError";

  /**
   * @param {string} message
   * @param {FailureDetails} details
   */
  constructor(message, { status = 0, retryAfter = 0, unshared = false, foreign = false } = {}) {
    super(message);
    this.status = status;
    this.retryAfter = retryAfter;
    this.unshared = unshared;
    this.foreign = foreign;
  }

  /** Whether the hub would refuse the same request again. */
  get final() {
    return !this.foreign && refusalStatuses.includes(this.status);
  }

  /** Whether a proxy or middleware has refused the request, for a reason that may pass. */
  get isForeignRefusal() {
    return this.foreign && refusalStatuses.includes(this.status);
  }

  /** Returns the fields as an object that survives a structured clone, for sending to another tab. */
  toPlainObject() {
    return { message: this.message, status: this.status, retryAfter: this.retryAfter, unshared: this.unshared, foreign: this.foreign };
  }

  /** @param {unknown} thrown */
  static from(thrown) {
    if (thrown instanceof Failure) return thrown;
    return Object.assign(new Failure(thrown instanceof Error ? thrown.message : String(thrown)), { cause: thrown });
  }
}

/**
 * Reports an error as uncaught, without throwing it.
 * @param {unknown} error
 */
export function reportUncaught(error) {
  (globalThis.reportError ?? console.error)(error);
}

/**
 * Calls one of the page's callbacks, so that what it throws does not disturb the caller.
 * @param {() => void} callback
 */
export function callSafely(callback) {
  try {
    callback();
  } catch (error) {
    reportUncaught(error);
  }
}

/**
 * Returns a function that passes an error to the page's onError, or without one reports it as uncaught.
 * @param {((error: never) => void) | undefined} onError
 * @returns {(error: unknown) => void}
 */
export const errorReporter = onError => error => onError ? callSafely(() => onError(/** @type {never} */ (error))) : reportUncaught(error);
