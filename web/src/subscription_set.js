/** @import { Update } from "../types.js" */

/**
 * A SubscriptionSpec is what the hub needs to know about a subscription.
 * @typedef {object} SubscriptionSpec
 * @property {string[]} selectors as parameters of a query, such as "topic=%2Fbooks"
 * @property {string} mode "all", "latest" or "latest:MILLISECONDS"
 * @property {string} cursor the position after everything that the subscription has received, or "" to start now
 */

/**
 * A Notice is an event for one subscription. It can be sent to another tab, so its names and values
 * must not change. A "moved" notice only advances the cursor.
 * @typedef {{kind: "ready" | "gap" | "moved", cursor: string}
 *   | {kind: "open", cursor: string, subject: string}
 *   | {kind: "update", cursor: string, update: Update}
 *   | {kind: "refused", message: string, status: number}} Notice
 */

/**
 * An Entry is a subscription in a SubscriptionSet, with the function that receives its notices.
 * @typedef {SubscriptionSpec & {receive: (notice: Notice) => void}} Entry
 */

/** A SubscriptionSet holds the subscriptions that one stream serves. */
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
   * Passes a notice to an entry, after advancing the entry's cursor or, for a refusal, removing the entry.
   * It does nothing if the entry has already been removed.
   * @param {Entry} entry
   * @param {Notice} notice
   */
  notify(entry, notice) {
    if (!this.entries.has(entry)) return;
    if (notice.kind === "refused") this.remove(entry);
    else entry.cursor = notice.cursor;
    entry.receive(notice);
  }
}
