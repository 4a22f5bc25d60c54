/** @import { Selector, SubscribeOptions, Update } from "../types.js" */
/** @import { Endpoint } from "./endpoint.js" */
/** @import { Renewer } from "./renewer.js" */
/** @import { Entry, Notice, SubscriptionSet, SubscriptionSpec } from "./subscription_set.js" */
import { cursorOf } from "./cursor.js";
import { callSafely, Failure, reportUncaught } from "./failure.js";
import { isRepeatedGap } from "./gap_loop.js";
import { RightsGuard } from "./rights_guard.js";
import { selectorParameters } from "./selector.js";

/**
 * A SubscriptionHost is what a subscription needs from its connection.
 * @typedef {object} SubscriptionHost
 * @property {SubscriptionSet} subscriptions
 * @property {Endpoint} endpoint
 * @property {Renewer} renewer
 * @property {boolean} trustsAnonymous a page that has no credentials is known to need none
 * @property {string} [firstDigest] of the rights on the connection's first stream
 * @property {boolean} [rightsHaveChanged] a later stream has had other rights
 * @property {(notice: Notice) => void} observe is shown every notice, before the page is
 */

/** @type {WeakMap<Update, string>} the "person" field of each presence event, which is not part of the page's API */
export const personFields = new WeakMap();

/**
 * The key of an option that is not part of the page's API. Its function is called when a stream has other rights than the last,
 * since the page's data may then have changed with no update that the page may read. It is also called if the user has been revoked
 * between `after` and the first stream.
 * @type {symbol}
 */
export const onRightsChange = Symbol("onRightsChange");

/**
 * The key of another such option. It says that `after` may belong to a cached page, which was rendered under any of the rights
 * that the connection has had. If there have been several, onRightsChange is called on the first stream.
 * @type {symbol}
 */
export const mayBeCached = Symbol("mayBeCached");

/** A PageSubscription is one call of subscribe. It passes the notices of its entry to the page's callbacks. */
export class PageSubscription {
  #host;
  #onUpdate;
  #options;
  #label;
  #guard;
  /** @type {Entry} is replaced whenever the subscription has to start again */
  #entry;
  /** @type {SubscriptionSpec | undefined} where to start again for the guard; unset once an update has been delivered since */
  #mark;
  #digest = ""; // of the rights on the last stream; it starts with a hash of the subject and a dot
  #isReady = false; // onReady has been called, and with current values there has been no gap since
  #valueID; // set until the subscription opens, if it may be resuming from the id of a current value

  /**
   * @param {SubscriptionHost} host
   * @param {Selector | Selector[]} selectors
   * @param {(update: Update) => void} onUpdate
   * @param {SubscribeOptions} options
   * @param {{cursor: string, continues: boolean}} now the newest cursor that the connection has seen, and whether it is open
   */
  constructor(host, selectors, onUpdate, options, now) {
    const { interval } = options;
    const parameters = selectorParameters(selectors);
    if (typeof onUpdate !== "function") throw new TypeError("mercure: the second argument of subscribe must be a function");
    const after = (options.after instanceof Response ? cursorOf(options.after) : options.after) ?? "";
    if (typeof after !== "string") throw new TypeError("mercure: `after` must be a cursor, an id or a Response");
    if (interval != null && !(interval >= 0)) throw new TypeError("mercure: `interval` must be a number of milliseconds");
    // A lone surrogate throws here, and not later, when it would fail every subscription on the stream.
    encodeURIComponent(after);

    this.#host = host;
    this.#onUpdate = onUpdate;
    this.#options = { ...options };
    this.#label = JSON.stringify(selectors);
    this.#guard = new RightsGuard(host.endpoint, host.renewer, {
      mark: () => this.#mark = { ...this.#entry.spec },
      rewind: () => this.#mark ? this.#restart(this.#mark) : this.#restartAfterGap(),
      reopen: () => this.#restart(this.#entry.spec),
      reportLoss: reason => {
        console.warn(`mercure: the subscription to ${this.#label} may miss private updates, because ${reason}`);
        this.#reportGap();
      },
    });
    const latest = Boolean(options.latest || interval);
    const since = !after && now.cursor ? { at: Date.now(), cursor: now.cursor } : undefined;
    this.#valueID = latest && !after.startsWith("_mc") ? after : "";
    this.#entry = this.#addEntry({
      selectors: parameters, latest, interval: Math.ceil(interval ?? 0),
      cursor: after, since, continues: Boolean(since) && now.continues, ready: false, batchAt: 0,
    });
  }

  get cursor() {
    return (this.#guard.state === "held" && this.#mark || this.#entry.spec).cursor;
  }

  get #isOpen() {
    return this.#host.subscriptions.entries.has(this.#entry);
  }

  close() {
    this.#guard.reset();
    this.#host.subscriptions.remove(this.#entry);
  }

  /** @param {SubscriptionSpec} spec */
  #addEntry(spec) {
    /** @type {Entry} */
    const entry = { spec, receive: notice => this.#receive(notice) };
    this.#host.subscriptions.add(entry);
    return entry;
  }

  /** @param {SubscriptionSpec} spec */
  #restart(spec) {
    if (!this.#isOpen) return;
    const old = this.#entry;
    this.#entry = this.#addEntry({ ...spec, continues: spec.continues && old.spec.continues });
    this.#host.subscriptions.remove(old);
  }

  /** Reports a gap that the hub does not know of. As after any gap, all the current values follow. */
  #restartAfterGap() {
    const { spec } = this.#entry;
    const since = spec.cursor ? { at: 0, cursor: spec.cursor } : spec.since;
    this.#restart(spec.latest ? { ...spec, cursor: "", since, ready: false } : spec);
    this.#reportGap();
  }

  /** @param {Notice} notice */
  #receive(notice) {
    if (notice.kind === "rights") {
      this.#checkRights(notice);
      return;
    }
    this.#host.observe(notice);
    if (notice.kind === "open" && this.#mark && !this.#mark.cursor && !this.#mark.since) {
      this.#mark.since = { at: 0, cursor: notice.cursor }; // the subscription had no position until now
    }
    if (notice.kind === "refused") {
      this.#guard.reset();
      this.#reportRefusal(notice);
    } else if (this.#guard.state !== "held") {
      this.#deliver(notice);
    }
  }

  /** @param {Notice & {kind: "rights"}} notice */
  #checkRights({ digest, grant, granted, revoked }) {
    const previous = this.#digest || digest;
    const host = this.#host;
    host.firstDigest ??= digest;
    host.rightsHaveChanged ||= digest !== host.firstDigest;
    const privateOptions = /** @type {Record<symbol, (() => void) | undefined>} */ (this.#options);
    const startsFromCursor = !this.#digest && this.#options.after;
    const cursorMayPredateRights = revoked || mayBeCached in privateOptions && host.rightsHaveChanged;
    this.#digest = digest;
    if (previous !== digest || startsFromCursor && cursorMayPredateRights) privateOptions[onRightsChange]?.();
    if (previous.split(".")[0] !== digest.split(".")[0] && this.#guard.state === "accepted") {
      // The session has expired or another user has logged in, so the previous user's updates will not arrive.
      this.#guard.reset();
      this.#restartAfterGap();
      return;
    }
    this.#guard.check(grant, granted || this.#host.trustsAnonymous && grant?.[0] === "anonymous");
  }

  /** @param {Notice} notice */
  #deliver(notice) {
    if (notice.kind === "update") {
      this.#mark = undefined;
      if (notice.person) personFields.set(notice.update, notice.person);
      callSafely(() => this.#onUpdate(notice.update));
    } else if (notice.kind === "gap") {
      if (this.#valueID && isRepeatedGap(this.#label + this.#valueID)) {
        console.warn(`mercure: the subscription to ${this.#label} keeps resuming from an id that has left the history; give it a cursor`);
      } else {
        this.#reportGap();
      }
    } else if (notice.kind === "open" || notice.kind === "ready") {
      this.#valueID = "";
      if (this.#isReady || !this.#entry.spec.ready) return;
      this.#isReady = true;
      callSafely(() => this.#options.onReady?.());
    }
  }

  #reportGap() {
    if (!this.#isOpen) return;
    if (this.#entry.spec.latest) this.#isReady = false;
    const { onGap } = this.#options;
    if (onGap) callSafely(onGap);
    else reportUncaught(new Error(`mercure: the subscription to ${this.#label} may have missed updates, and has no onGap`));
  }

  /** @param {{message: string, status: number}} refusal */
  #reportRefusal(refusal) {
    const { onError } = this.#options;
    if (onError) callSafely(() => onError(new Failure(refusal.message, refusal)));
    else reportUncaught(new Failure(`mercure: the subscription to ${this.#label} was refused: ${refusal.message}`, refusal));
  }
}
