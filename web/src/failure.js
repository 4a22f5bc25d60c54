/** A Failure is the reason why a connection did not open, or ended. */
export class Failure extends Error {
  name = "HubError";

  /**
   * @param {string} message
   * @param {{status?: number, retryAfter?: number, unshared?: boolean}} details
   */
  constructor(message, { status = 0, retryAfter = 0, unshared = false } = {}) {
    super(message);
    this.status = status;
    /** The minimum number of milliseconds to wait before a retry, or 0 if the hub gave none. */
    this.retryAfter = retryAfter;
    /** Whether the failure is that the tabs could not share a stream. */
    this.unshared = unshared;
  }

  /** Whether the same request would be refused again. */
  get final() {
    return [400, 403, 406, 413, 414, 431].includes(this.status);
  }

  /** Returns the fields as an object that survives a structured clone, for sending to another tab. */
  toPlainObject() {
    return { message: this.message, status: this.status, retryAfter: this.retryAfter, unshared: this.unshared };
  }

  /** @param {unknown} thrown */
  static from(thrown) {
    if (thrown instanceof Failure) return thrown;
    return Object.assign(new Failure(thrown instanceof Error ? thrown.message : String(thrown)), { cause: thrown });
  }

  /** @param {Response} reply */
  static async fromResponse(reply) {
    let reason = "the reply is not from a hub that knows this client";
    if (!reply.ok) {
      const isPlainText = reply.headers.get("Content-Type")?.startsWith("text/plain");
      reason = isPlainText ? (await reply.text()).trim().slice(0, 1000) : reply.statusText;
    }
    const header = reply.headers.get("Retry-After") ?? "";
    const wait = /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now();
    return new Failure(`${reply.status} ${reason}`.trim(), {
      status: reply.status,
      retryAfter: Math.max(wait || 0, 0),
    });
  }
}

/**
 * Reports an error as uncaught, without throwing it.
 * @param {unknown} error
 */
export function reportUncaught(error) {
  (globalThis.reportError ?? console.error)(error);
}
