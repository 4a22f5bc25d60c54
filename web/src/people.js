/** @import { Person } from "../types.js" */

// How long someone stays listed after their last subscription has left, in milliseconds.
const reconnectGrace = 6000; // clients come back within five seconds of a deploy
const finalGrace = 2500; // the hub has already waited for this one to come back

/**
 * Returns the part of a person's id that is the same for all ids that can be compared. It changes if the hub loses its log.
 * @param {string} id
 */
const keyTagOf = id => id.split(".")[0];

/** A PeopleList turns the joins and leaves of subscriptions into a list of people that does not flicker. */
export class PeopleList {
  /** @type {Map<string, string>} the id of each subscription's person, by the topic of its events */
  #subscriptions = new Map();
  /** @type {Map<string, {payload: unknown, leavesAt: number}>} by id, oldest first; leavesAt is Infinity while the person has a subscription */
  #people = new Map();
  #silentUntil = 0;
  /** @type {string | undefined} the last list that was reported, as JSON */
  #reported;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #timer;
  #onChange;

  /** @param {(people: Person[]) => void} onChange */
  constructor(onChange) {
    this.#onChange = onChange;
  }

  /** @param {string} id */
  isComparable(id) {
    const [known = id] = this.#people.keys();
    return keyTagOf(known) === keyTagOf(id);
  }

  /** @param {{topic: string, person: string, payload?: unknown}[]} subscriptions */
  replaceAll(subscriptions) {
    if (!subscriptions.every(({ person }) => this.isComparable(person))) {
      // Everyone has a new id, so the page keeps its old list until they have had time to come back.
      this.#people.clear();
      this.#silentUntil = Date.now() + reconnectGrace;
    }
    this.#subscriptions.clear();
    for (const person of this.#people.values()) person.leavesAt = Math.min(person.leavesAt, Date.now() + reconnectGrace);
    for (const { topic, person, payload } of subscriptions) this.join(topic, person, payload);
    this.#reportSoon();
  }

  /**
   * @param {string} topic
   * @param {string} id
   * @param {unknown} payload
   */
  join(topic, id, payload) {
    this.#subscriptions.set(topic, id);
    this.#people.set(id, { payload: payload ?? null, leavesAt: Infinity });
    this.#reportSoon();
  }

  /**
   * @param {string} topic
   * @param {boolean} mayReturn
   */
  leave(topic, mayReturn) {
    const id = this.#subscriptions.get(topic) ?? "";
    this.#subscriptions.delete(topic);
    const person = this.#people.get(id);
    if (!person || [...this.#subscriptions.values()].includes(id)) return;
    person.leavesAt = Date.now() + (mayReturn ? reconnectGrace : finalGrace);
    this.#reportSoon();
  }

  close() {
    clearTimeout(this.#timer);
  }

  /** Changes that arrive together are reported together. */
  #reportSoon(delay = 0) {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#report(), Math.max(delay, this.#silentUntil - Date.now()));
  }

  #report() {
    const now = Date.now();
    let nextLeave = Infinity;
    for (const [id, { leavesAt }] of this.#people) {
      if (leavesAt <= now) this.#people.delete(id);
      else nextLeave = Math.min(nextLeave, leavesAt);
    }
    if (nextLeave < Infinity) this.#reportSoon(nextLeave - now);
    const list = JSON.stringify([...this.#people].map(([id, { payload }]) => ({ id, payload })));
    if (list === this.#reported) return;
    this.#reported = list;
    this.#onChange(JSON.parse(list)); // a copy, which the page may change
  }
}
