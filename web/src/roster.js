/** @import { Update } from "../types.js" */

/**
 * A Wish is what the hub needs to know of a subscription.
 * @typedef {object} Wish
 * @property {string[]} selectors as parameters of a query, such as "topic=%2Fbooks"
 * @property {string} mode "all", "latest" or "latest:MILLISECONDS"
 * @property {string} cursor the place after all that it has had, or "" for now
 */

/**
 * A Notice is news for one subscription. It can be sent to another tab.
 * @typedef {{kind: "ready" | "gap" | "moved", cursor: string}
 *   | {kind: "open", cursor: string, subject: string}
 *   | {kind: "update", cursor: string, update: Update}
 *   | {kind: "refused", message: string, status: number}} Notice
 */

/** @typedef {Wish & {receive: (notice: Notice) => void}} Entry */

/** A Roster is the subscriptions that a stream is to carry. */
export class Roster {
  /** @type {Set<Entry>} */
  entries = new Set();
  /** Set by whatever carries them now. */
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
   * Moves an entry on, unless it has been removed.
   * @param {Entry} entry
   * @param {Notice} notice
   */
  tell(entry, notice) {
    if (!this.entries.has(entry)) return;
    if (notice.kind === "refused") this.remove(entry);
    else entry.cursor = notice.cursor;
    entry.receive(notice);
  }
}
