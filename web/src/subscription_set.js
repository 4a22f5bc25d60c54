/** @import { Update } from "../types.js" */

/**
 * A SubscriptionSpec is what the hub needs to know about a subscription. Its times are those of Date.now.
 * @typedef {object} SubscriptionSpec
 * @property {string[]} selectors as parameters of a query, such as "topic=%2Fbooks"
 * @property {boolean} latest
 * @property {number} interval in whole milliseconds, or 0
 * @property {string} cursor the position after everything that the subscription has received, or "" if it has not started
 * @property {{at: number, cursor: string}} [since] when it should start, and a position from before then; unset to start now
 * @property {boolean} continues the page has been connected all the time since that position
 * @property {boolean} ready it has opened, and has all the current values if it asked for them
 * @property {number} batchAt when its current interval began
 */

/**
 * A Notice is an event for one subscription. "rights" comes first in each stream, and says whether the stream's
 * credentials are known to cover the subscription, and whether the user has been revoked since its cursor. "moved" only advances the cursor.
 * @typedef {{kind: "open" | "ready" | "gap" | "moved", cursor: string}
 *   | {kind: "update", cursor: string, update: Update, person?: string}
 *   | {kind: "rights", digest: string, grant?: string[], granted: boolean, revoked: boolean}
 *   | {kind: "refused", message: string, status: number}} Notice
 */

/**
 * An Entry is a subscription in a SubscriptionSet, with the function that receives its notices.
 * @typedef {{spec: SubscriptionSpec, receive: (notice: Notice) => void}} Entry
 */

/** A SubscriptionSet holds the subscriptions that one series of streams serves. */
export class SubscriptionSet {
  /** @type {Set<Entry>} */
  entries = new Set();
  /** Called when an entry is added or removed. The function that currently runs the stream sets it. */
  onchange = () => {};

  /** @param {Entry} entry */
  add(entry) {
    this.entries.add(entry);
    this.onchange();
  }

  /** @param {Entry} entry */
  remove(entry) {
    const removed = this.entries.delete(entry);
    if (removed) this.onchange();
  }

  /**
   * Passes a notice to an entry, after updating the entry's spec or, for a refusal, removing the entry.
   * It does nothing if the entry has already been removed.
   * @param {Entry} entry
   * @param {Notice} notice
   */
  notify(entry, notice) {
    if (!this.entries.has(entry)) return;
    if (notice.kind === "refused") this.remove(entry);
    else if (notice.kind !== "rights") advanceSpec(entry.spec, notice);
    entry.receive(notice);
  }
}

/**
 * @param {SubscriptionSpec} spec
 * @param {{kind: string, cursor: string}} notice
 */
function advanceSpec(spec, { kind, cursor }) {
  const now = Date.now();
  if (kind === "open") {
    if (!spec.continues || !spec.ready) spec.batchAt = now;
    spec.continues = true;
    spec.ready ||= !spec.latest;
  } else if (kind === "update") {
    if (now - spec.batchAt >= spec.interval / 2) spec.batchAt = now; // an update that comes sooner belongs to the last batch
  } else if (kind === "ready" || kind === "gap") {
    spec.ready = kind === "ready" || !spec.latest;
  }
  spec.cursor = cursor;
  spec.since = undefined;
}
