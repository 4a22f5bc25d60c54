/** @import { ConnectOptions } from "../types.js" */
import { failureOfFetch, failureOfReply } from "./diagnose.js";
import { Failure } from "./failure.js";
import { Fallback } from "./fallback.js";
import { Identity } from "./identity.js";

/**
 * Rights are what the hub says about some credentials.
 * @typedef {object} Rights
 * @property {string} digest is the same for all credentials with the same subject and the same rights to read
 * @property {string[]} [grant] has a hash for each thing that the credentials hold; it is missing if they cannot be out of date
 */

/**
 * A Renewal is one fetch of fresh credentials.
 * @typedef {object} Renewal
 * @property {number} number counts the renewals, in the order in which they started
 * @property {string[]} grant what the fresh credentials hold, or nothing if that is not known
 * @property {boolean} certain is false if the grant may be that of a cookie that another tab has set since
 */

/** An Endpoint is a hub's URL, the credentials to send to it, and what the page has learned about the way there. */
export class Endpoint {
  identity = new Identity();
  fallback = new Fallback();
  /** @type {string | undefined} the digest of the rights that a shared stream must have; unset if it is not shared */
  sharedRights;
  /** @type {string[]} the grant in the hub's last reply */
  lastGrant = [];
  renewalsStarted = 0;
  /** @type {Renewal} the newest that has finished */
  renewal = { number: 0, grant: [], certain: true };
  /** @type {Record<string, string>} */
  headers = { Accept: "text/event-stream" };
  #options;

  /** @param {ConnectOptions} options */
  constructor(options) {
    this.#options = options;
    this.url = new URL(options.url ?? "/.well-known/mercure", globalThis.location?.href).href;
    this.credentials = options.credentials ?? (options.token ? "same-origin" : "include");
    this.usesCookies = !options.token;
    this.canRenew = Boolean(options.token ?? options.renew);
  }

  /** Stops sending cookies to another origin, unless the page has asked for that. It reports whether it has stopped. */
  stopSendingCookies() {
    if (this.#options.credentials) return false;
    this.credentials = "same-origin";
    return true;
  }

  /**
   * Gets a new token, if the page uses tokens, and perhaps a new cookie. No stream may be open.
   * @param {boolean} renewCookie
   */
  async loadCredentials(renewCookie) {
    if (this.usesCookies && !(renewCookie && this.canRenew)) return;
    const { number, grant } = await this.#fetchCredentials(renewCookie);
    // The next stream has this token. But it may have another tab's cookie, which can be told only from a grant.
    if (number > this.renewal.number && (!this.usesCookies || grant)) this.renewal = { number, grant: grant ?? [], certain: true };
  }

  /**
   * Gets fresh credentials while a stream is open, and returns their rights if the hub will say.
   * @param {AbortSignal} signal
   */
  async renew(signal) {
    const { number, grant, status } = await this.#fetchCredentials(this.usesCookies);
    if (status >= 500 || status === 429) throw new Failure(`the request for a new cookie gave the status ${status}`);
    const rights = await this.requestRights(signal);
    if (number > this.renewal.number) this.renewal = { number, grant: grant ?? rights?.grant ?? [], certain: Boolean(grant) || !this.usesCookies };
    return rights;
  }

  /**
   * Returns the renewal's number, and the status and the grant of the reply that set a cookie, if the page has passed that on.
   * @param {boolean} renewCookie
   */
  async #fetchCredentials(renewCookie) {
    const { token, renew } = this.#options;
    const number = ++this.renewalsStarted;
    const result = renewCookie ? await renew?.() : undefined;
    const bearer = await token?.();
    if (number > this.renewal.number) {
      if (bearer) this.headers.Authorization = `Bearer ${bearer}`;
      else delete this.headers.Authorization;
    }
    const reply = !bearer && result instanceof Response ? result : undefined;
    return { number, status: reply?.status ?? 0, grant: reply && grantOf(reply) };
  }

  /**
   * Asks the hub about the credentials. It returns nothing if the application refuses a request that names no topics.
   * @param {AbortSignal} signal
   */
  async requestRights(signal) {
    try {
      return await this.rightsOf(this.probe({ signal }), signal);
    } catch (thrown) {
      if (thrown instanceof Failure && (thrown.final || thrown.isForeignRefusal)) return undefined;
      throw thrown;
    }
  }

  /**
   * Returns the rights in the hub's reply, or throws a Failure that explains any other outcome.
   * @param {Promise<Response>} request
   * @param {AbortSignal} signal
   * @returns {Promise<Rights>}
   */
  async rightsOf(request, signal) {
    const reply = await request.catch(async thrown => {
      signal.throwIfAborted();
      throw await failureOfFetch(thrown, this, signal);
    });
    const digest = reply.headers.get("Mercure-Rights");
    this.lastGrant = grantOf(reply) ?? this.lastGrant;
    if (!reply.ok || !digest) throw await failureOfReply(reply);
    return { digest, grant: grantOf(reply) };
  }

  /** @param {RequestInit} options */
  probe(options) {
    return this.send("mercure_probe=1", options);
  }

  /**
   * @param {string} query
   * @param {RequestInit} options
   */
  send(query, options) {
    const address = new URL(this.url);
    address.search = [address.search, query].filter(part => part).join("&");
    return fetch(address, { headers: { ...this.headers }, credentials: this.credentials, cache: "no-store", ...options });
  }
}

/** @param {Response} reply */
const grantOf = reply => reply.headers.get("Mercure-Grant")?.split(",");
