/** @import { Block } from "./blocks.js" */
/** @import { Endpoint, Rights } from "./endpoint.js" */
/** @import { Entry, Notice, SubscriptionSet } from "./subscription_set.js" */
import { BlockReader } from "./blocks.js";
import { cursorDistance } from "./cursor.js";
import { Failure } from "./failure.js";
import { groupIdentical, requestStream, subscriptionParameters } from "./request.js";
import { childController, setIntervalUntil, sleep } from "./signals.js";
import { Watchdog } from "./watchdog.js";

/**
 * A HubEvent is the data of one of the hub's own events. docs/formats.md describes its members.
 * @typedef {{type?: string, heartbeat?: number, version?: number, ungranted?: number[], revoked?: number[]}} HubEvent
 */

// All times are in milliseconds.
const pollWait = 20_000; // how long a poll waits for an update
const suspiciousSilence = 3500; // the hub is never silent for this long partway through something, unless it is slow
const noticeableDelay = 1000;

// These failures only mean that another request is needed.
export const outOfStep = new Failure("the stream cannot be merged with the one that it overlaps");
export const heldBack = new Failure("something is holding the stream back");
export const tooSlow = new Failure("the request may have reached the hub later than it claimed");

/**
 * A Stream is one request for updates, or one poll. It passes what it reads to its entries. Two streams may do that for
 * an entry at once, so each skips what the entry has already had.
 */
export class Stream {
  /** @type {"requested" | "answered" | "open" | "caught up" | "ended"} only moves forward; only a poll ends without a failure */
  state = "requested";
  /** @type {Failure | undefined} */
  failure;
  requestedAt = performance.now();
  /** How long the stream took to open. */
  timeToOpen = 0;
  /** Whether the hub is of a release that lets two streams of a client overlap. */
  canOverlap = false;
  reader = new BlockReader();

  #subscriptions;
  #endpoint;
  #transitTime;
  #request;
  #watchdog;
  #groups; // the entries, by the number of their subscription in the request
  #cursors; // where this stream has got to, for each group
  #hasNewEntries; // some entry starts at a moment in the past
  #isPoll;
  /** @type {Block[]} the gaps that came before the stream opened */
  #earlyGaps = [];
  #caughtUpAt = 0;
  #isProbing = false;

  /**
   * @param {SubscriptionSet} subscriptions
   * @param {Entry[]} entries those to request
   * @param {Endpoint} endpoint
   * @param {{transitTime: number, mayWait: boolean, onChange: () => void, signal: AbortSignal}} options
   *   mayWait lets a poll wait for an update; onChange is called whenever the stream has made progress or has failed
   */
  constructor(subscriptions, entries, endpoint, { transitTime, mayWait, onChange, signal }) {
    this.#subscriptions = subscriptions;
    this.#endpoint = endpoint;
    this.#transitTime = transitTime;
    this.#request = childController(signal);
    this.#watchdog = new Watchdog(this.#request);
    this.#groups = groupIdentical(entries);
    const specs = this.#groups.map(group => group[0].spec);
    this.#cursors = specs.map(spec => spec.cursor);
    this.#hasNewEntries = specs.some(spec => spec.since);
    this.#isPoll = endpoint.fallback.isPolling;
    /** Whether this is a poll that waits for an update, and so may not be answered for a long time. */
    this.isWaitingPoll = this.#isPoll && mayWait && specs.every(spec => spec.continues && spec.ready);

    const parameters = [...subscriptionParameters(specs, transitTime), endpoint.identity.nextParameter()];
    if (this.#isPoll) parameters.push(`mercure_poll=${this.isWaitingPoll ? pollWait : 0}`);
    if (this.isWaitingPoll) this.#watchdog.timeout += pollWait;
    setIntervalUntil(500, this.#request.signal, () => this.#isPoll ? this.#checkPoll() : this.#checkStream());
    this.#read(parameters.join("&"), onChange).catch(thrown => {
      this.failure = Failure.from(this.#request.signal.aborted ? this.#request.signal.reason : thrown);
    }).finally(() => {
      this.close();
      onChange();
    });
  }

  get hasCaughtUp() {
    return this.state === "caught up" || this.state === "ended";
  }

  close() {
    this.#request.abort();
  }

  /**
   * @param {string} query
   * @param {() => void} onChange
   */
  async #read(query, onChange) {
    const { signal } = this.#request;
    const { reply, rights } = await requestStream(this.#endpoint, query, signal);
    const { sharedRights } = this.#endpoint;
    if (sharedRights && rights.digest !== sharedRights) throw new Failure("the credentials have changed", { unshared: true });
    this.state = "answered";
    for await (const bytes of chunksOf(reply)) {
      this.#watchdog.reset();
      for (const block of this.reader.read(bytes)) {
        signal.throwIfAborted();
        this.#readBlock(block, rights);
      }
      onChange();
    }
    if (!this.#hasEnded()) throw new Failure("the hub ended the stream", { retryAfter: this.reader.retry });
  }

  #hasEnded() {
    return this.state === "ended";
  }

  /**
   * @param {Block} block
   * @param {Rights} rights
   */
  #readBlock(block, rights) {
    // Presence events may have this type too, but they have an id.
    const isHubEvent = block.type === "mercure" && !block.id;
    /** @type {HubEvent} */
    const event = isHubEvent ? JSON.parse(block.data[0]) : {};
    if (event.type === "gap" && this.state === "answered") {
      this.#earlyGaps.push(block);
      return;
    }
    if (event.type === "open") this.#open(event, rights);
    this.#dispatch(block, event.type);
    if (event.type === "caught_up" || event.type === "open" && !this.canOverlap) {
      this.state = "caught up";
      this.#caughtUpAt = performance.now();
    } else if (event.type === "end") {
      this.state = "ended";
    }
  }

  /**
   * @param {HubEvent} event
   * @param {Rights} rights
   */
  #open({ heartbeat, version = 1, ungranted = [], revoked = [] }, { digest, grant }) {
    this.timeToOpen = performance.now() - this.requestedAt;
    this.canOverlap = version >= 2;
    if (this.#hasNewEntries && this.canOverlap && this.timeToOpen > this.#transitTime) throw tooSlow;
    if (this.#hasNewEntries && !this.canOverlap) {
      // An earlier release has started them at its head. It knows only cursors, which may bring a few updates too many.
      for (const { spec } of this.#groups.flat()) {
        if (spec.since && !spec.latest) spec.cursor = spec.since.cursor;
        spec.since = undefined;
      }
      throw tooSlow;
    }
    this.state = "open";
    this.#watchdog.timeout = heartbeat ? heartbeat * 1.5 + 3000 : Infinity;
    if (this.isWaitingPoll && this.timeToOpen > noticeableDelay) this.#endpoint.fallback.extend();
    if (this.#isPoll && this.timeToOpen < suspiciousSilence) this.#endpoint.fallback.warn(this.#endpoint.url);

    const ungrantedNumbers = new Set(ungranted);
    for (const [number, group] of this.#groups.entries()) {
      const rights = { digest, grant, granted: !ungrantedNumbers.has(number), revoked: revoked.includes(number) };
      for (const entry of group) this.#subscriptions.notify(entry, { kind: "rights", ...rights });
    }
    for (const block of this.#earlyGaps) this.#dispatch(block, "gap");
  }

  /**
   * @param {Block} block
   * @param {string} [eventType] set if the block is one of the hub's own events
   */
  #dispatch(block, eventType) {
    for (const [number, cursor] of block.subs) {
      const previous = this.#cursors[number];
      this.#cursors[number] = cursor;
      for (const entry of this.#groups[number]) {
        if (!this.#subscriptions.entries.has(entry)) continue;
        const notice = toNotice(block, eventType, cursor);
        const isInStep = entry.spec.cursor === previous;
        const news = isInStep ? notice : whatIsNew(notice, entry.spec.cursor);
        if (news) this.#subscriptions.notify(entry, news);
      }
    }
  }

  /** Fails the stream if it has stalled partway through something, while a reply that ends at once still gets through. */
  async #checkStream() {
    const isSuspect = () => this.#watchdog.silence >= suspiciousSilence && (!this.hasCaughtUp || this.reader.isInBlock);
    if (this.#isProbing || !isSuspect()) return;
    const { signal } = this.#request;
    this.#isProbing = true;
    const reply = await this.#endpoint.probe({ signal }).catch(() => undefined);
    await sleep(300, signal); // in case both were only slow
    if (reply && isSuspect()) this.#request.abort(heldBack);
    this.#isProbing = !reply;
  }

  #checkPoll() {
    const isStreaming = this.state === "caught up" && !this.reader.isInBlock && performance.now() - this.#caughtUpAt > noticeableDelay;
    if (isStreaming && this.#watchdog.silence > noticeableDelay) this.#endpoint.fallback.stop();
  }
}

/**
 * Yields the body of a reply as it arrives, or whole if a polyfill of fetch cannot stream.
 * @param {Response} reply
 */
async function* chunksOf(reply) {
  if (!reply.body?.getReader) {
    yield new TextEncoder().encode(await reply.text());
    return;
  }
  const reader = reply.body.getReader();
  for (;;) {
    const { done, value } = await reader.read();
    if (done) return;
    yield value;
  }
}

/**
 * @param {Block} block
 * @param {string | undefined} kind the type of the hub's own event, if the block is one
 * @param {string} cursor
 * @returns {Notice & {cursor: string}}
 */
function toNotice({ id, type, data, topics, person }, kind, cursor) {
  if (kind === "open" || kind === "ready" || kind === "gap") return { kind, cursor };
  if (kind || data.length === 0) return { kind: "moved", cursor };
  return { kind: "update", cursor, person, update: { id, type, data: data.join("\n"), topics: [...topics] } };
}

/**
 * Returns what a notice still tells an entry that another stream has moved on.
 * @param {Notice & {cursor: string}} notice
 * @param {string} cursor the entry's
 * @returns {Notice | undefined}
 */
function whatIsNew(notice, cursor) {
  const distance = notice.cursor === cursor ? 0 : cursorDistance(notice.cursor, cursor);
  if (Number.isNaN(distance) || notice.kind === "gap") throw outOfStep;
  if (distance > 0) return notice;
  return notice.kind === "open" || notice.kind === "ready" ? { kind: notice.kind, cursor } : undefined;
}
