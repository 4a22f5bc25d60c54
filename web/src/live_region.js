// A live region is fetched again whenever its topics have an update. All the regions of a page share each fetch.

/** @import { Hub, Selector, Subscription, Update } from "../types.js" */
import { cursorDistance } from "./cursor.js";
import { fetchPage, findRegion, isNested, pageAddress, parsePage, regionOf, swapLiveRegion } from "./region.js";
import { defaultSpacing, Reloader } from "./reloader.js";
import { whenAborted } from "./signals.js";
import { sourceKey, withCursor } from "./source_url.js";
import { mayBeCached, onRightsChange } from "./subscription.js";
import { untilNotComposing } from "./user_input.js";

const successorTime = 200; // how long a watch waits for the element that replaces its last one, in milliseconds

/**
 * A RegionMember is an element, with the functions by which it is asked and told.
 * @typedef {object} RegionMember
 * @property {Element} element
 * @property {(update?: Update) => boolean} accepts reports whether an update, or without one a gap, should cause a fetch
 * @property {(error: unknown) => void} onError
 * @property {(error: unknown) => void} onRefused
 */

/** @type {Map<string, RegionWatch>} by the key of their elements */
const watches = new Map();
/** @type {Map<number, Reloader>} by spacing */
const reloaders = new Map();
/** @type {Promise<unknown>} settles when the last fetch that was asked for has */
let lastRefetch = Promise.resolve();

/** A RegionWatch is a subscription that outlives the elements which use it, so that a refetch opens no new stream. */
class RegionWatch {
  /** @type {Set<RegionMember>} */
  members = new Set();
  isStale = false;
  #changedAt; // the position of the last update, gap or fetch; HTML from before it may be out of date
  #key;
  #reloader;

  /**
   * @param {string} key
   * @param {Hub} hub
   * @param {Selector[]} selectors
   * @param {string} after
   * @param {number} spacing
   */
  constructor(key, hub, selectors, after, spacing) {
    this.#key = key;
    this.#changedAt = after;
    this.#reloader = reloaderFor(spacing);
    /** @type {Subscription} */
    this.subscription = hub.subscribe(selectors, update => this.#onChange(update), {
      after,
      onReady: () => {
        if (!after) this.#invalidate(); // nobody knows when the region was rendered
      },
      onGap: () => this.#onChange(),
      [onRightsChange]: () => this.#invalidate(),
      [mayBeCached]: true,
      onError: error => {
        watches.delete(key);
        for (const member of this.members) member.onRefused(error);
      },
    });
    watches.set(key, this);
  }

  /**
   * @param {RegionMember} member
   * @param {string} cursor where the log stood when the member's region was rendered
   * @param {AbortSignal} signal removes the member
   */
  add(member, cursor, signal) {
    this.members.add(member);
    // The region may come from a cache, or from the slow reply to a form.
    if (cursor !== this.#changedAt && !(cursorDistance(cursor, this.#changedAt) >= 0)) this.#invalidate();
    whenAborted(signal, () => {
      this.members.delete(member);
      setTimeout(() => this.#closeIfUnused(), successorTime);
    });
  }

  /** Returns the position up to which a page that is requested now has every change. */
  markFetch() {
    this.#changedAt = this.subscription.cursor; // which may be of a newer epoch than the last update
    return this.#changedAt;
  }

  #closeIfUnused() {
    if (this.members.size > 0 || watches.get(this.#key) !== this) return;
    watches.delete(this.#key);
    this.subscription.close();
  }

  /** @param {Update} [update] */
  #onChange(update) {
    const answers = [...this.members].map(member => member.accepts(update));
    if (answers.length > 0 && !answers.includes(true)) return;
    this.#changedAt = this.subscription.cursor;
    this.#invalidate();
  }

  #invalidate() {
    this.isStale = true;
    this.#reloader.invalidate();
  }
}

/**
 * Keeps an element's region current, until the signal is aborted.
 * @param {RegionMember} member
 * @param {Hub} hub
 * @param {Selector[]} selectors
 * @param {string} after
 * @param {AbortSignal} signal
 */
export function followRegion(member, hub, selectors, after, signal) {
  const key = sourceKey(member.element);
  const spacing = Number(member.element.getAttribute("refetch"));
  const watch = watches.get(key) ?? new RegionWatch(key, hub, selectors, after, spacing > 0 ? spacing : defaultSpacing);
  watch.add(member, after, signal);
}

/** @param {number} spacing */
function reloaderFor(spacing) {
  const load = () => lastRefetch = lastRefetch.then(refetchStale, refetchStale);
  const reloader = reloaders.get(spacing) ?? new Reloader(load, { spacing, onError() {}, signal: new AbortController().signal });
  reloaders.set(spacing, reloader);
  return reloader;
}

/** @param {RegionWatch[]} some */
const connectedMembers = some => some.flatMap(watch => [...watch.members]).filter(member => member.element.isConnected);

/** Fetches the page, and swaps the regions that have changed. It throws if that should be tried again. */
async function refetchStale() {
  const stale = [...watches.values()].filter(watch => watch.isStale);
  for (const watch of stale) watch.isStale = false;
  if (connectedMembers(stale).length === 0) return;
  const cursors = new Map([...watches].map(([key, watch]) => [key, watch.markFetch()]));
  try {
    const page = await fetchCurrentPage();
    // The node that rendered the page may be behind this stream, or a cache may have kept its cursor. But the page was
    // requested after these positions, so it has every change up to them.
    for (const source of page.querySelectorAll("mercure-source[refetch]")) {
      const cursor = cursors.get(sourceKey(source));
      if (cursor) source.setAttribute("src", withCursor(source.getAttribute("src") ?? "", cursor));
    }
    swapRegions(connectedMembers(stale), page);
  } catch (error) {
    for (const watch of stale) watch.isStale = true;
    for (const member of connectedMembers(stale)) member.onError(error);
    throw error;
  }
}

/** Returns the page that the user is on when it resolves. A page that no longer exists has no regions. */
async function fetchCurrentPage() {
  for (;;) {
    const address = pageAddress();
    const reply = await fetchPage("manual");
    const page = await parsePage(reply);
    await untilNotComposing();
    if (address !== pageAddress()) continue;
    if (reply.type === "opaqueredirect") throw new Error("mercure: fetching the page again led to a redirect, probably to log in");
    if (reply.status === 404 || reply.status === 410) return document.implementation.createHTMLDocument();
    if (!reply.ok) throw new Error(`mercure: fetching the page again gave the status ${reply.status}`);
    return page;
  }
}

/**
 * @param {RegionMember[]} members
 * @param {Document} page
 */
function swapRegions(members, page) {
  /** @type {Map<Element, {member: RegionMember, copy: Element | null}>} */
  const swaps = new Map();
  for (const member of members) swaps.set(regionOf(member.element) ?? member.element, { member, copy: findRegion(member.element, page) });
  const outermost = [...swaps].filter(([region]) => !isNested(region, swaps.keys()));
  for (const [region, { member, copy }] of outermost) {
    if (copy && !copy.getAttribute("id") && !page.querySelector("mercure-source")) {
      throw new Error("mercure: fetching the page again gave a page with no <mercure-source>, perhaps a login or an error page; if that page is right, give the region an id");
    }
    if (copy) swapLiveRegion(region, copy)?.catch(member.onError);
    else member.onError(new Error(`mercure: the region ${member.element.getAttribute("refresh")} is gone from the page, so it is left as it was`));
  }
}
