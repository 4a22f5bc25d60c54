// After a gap, the page is refreshed once for all the elements that had it.

import { fetchPage, findRegion, parsePage, regionOf, replaceRegions } from "./region.js";
import { libraries, renderTurbo } from "./render.js";

const refreshTimeout = 8000; // in milliseconds

/** @type {{sources: Map<Element, () => void>, done: Promise<boolean>} | undefined} the refresh that has yet to start */
let nextRefresh;
let reloading = false;
// The time of the last refresh, and the number of consecutive refreshes before it.
// This is the fallback for when sessionStorage is unavailable.
let lastRefresh = { at: 0, count: 0 };

/** Returns how long to wait before a refresh. It backs off, in case the page's cursor always causes a gap. */
function refreshDelay() {
  const key = "mercure-refresh";
  try {
    lastRefresh = JSON.parse(sessionStorage.getItem(key) ?? "null") ?? lastRefresh;
  } catch { /* sessionStorage may be blocked */ }
  const count = Date.now() - lastRefresh.at < 10_000 ? lastRefresh.count + 1 : 0;
  const delay = 50 + (count === 0 ? 0 : Math.min(500 * 2 ** count, 60_000));
  lastRefresh = { at: Date.now() + delay, count };
  try {
    sessionStorage.setItem(key, JSON.stringify(lastRefresh));
  } catch { /* sessionStorage may be blocked */ }
  return delay;
}

/**
 * Refreshes an element's region, or else the page. It resolves to whether the page has been rendered again.
 * @param {Element} source
 * @param {() => void} onStart
 */
export function refreshAfterGap(source, onStart) {
  if (!nextRefresh) {
    /** @type {Map<Element, () => void>} */
    const sources = new Map();
    const done = new Promise(resolve => setTimeout(resolve, refreshDelay())).then(() => {
      nextRefresh = undefined;
      for (const start of sources.values()) start();
      return refresh([...sources.keys()].filter(source => source.isConnected));
    });
    nextRefresh = { sources, done };
  }
  nextRefresh.sources.set(source, onStart);
  return nextRefresh.done;
}

/** @param {Element[]} sources */
async function refresh(sources) {
  if (sources.length === 0) return false;
  if (sources.every(regionOf) && libraries.htmx) {
    const refreshed = await refreshRegions(sources);
    if (refreshed) return true;
  } else if (libraries.Turbo) {
    renderTurbo('<turbo-stream action="refresh"></turbo-stream>');
    const signal = AbortSignal.timeout(refreshTimeout);
    return new Promise(resolve => {
      document.addEventListener("turbo:load", () => resolve(true), { signal });
      signal.onabort = () => resolve(false);
    });
  }
  if (!reloading) {
    reloading = true;
    setTimeout(() => reloading = false, 60_000); // the user may have refused to leave
    location.reload();
  }
  await new Promise(resolve => setTimeout(resolve, refreshTimeout));
  return false;
}

/**
 * Replaces the regions of some elements, unless the page's URL no longer has them all.
 * @param {Element[]} sources
 */
async function refreshRegions(sources) {
  const reply = await fetchPage();
  if (reply.status >= 500) throw new Error(`mercure: refreshing the page gave ${reply.status}`);
  const page = await parsePage(reply);
  /** @type {Map<Element, Element>} */
  const copies = new Map();
  for (const source of sources.filter(source => source.isConnected)) {
    const region = regionOf(source);
    const copy = reply.ok && !reply.redirected && findRegion(source, page);
    if (!region || !copy) return false;
    copies.set(region, copy);
  }
  replaceRegions(copies);
  return true;
}
