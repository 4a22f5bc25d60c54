import { libraries, renderHtmx, renderTurbo } from "./render.js";

let reloading = false;
// The time of the last refresh, and the number of consecutive refreshes before it.
// This is the fallback for when sessionStorage is unavailable.
let lastRefresh = { at: 0, count: 0 };

export const fetchPage = () => fetch(location.href, {
  cache: "no-store",
  headers: { Accept: "text/html" },
  signal: AbortSignal.timeout(15_000),
});

/** Returns how long to wait before a refresh. It backs off, in case the page's cursor always causes a gap. */
export function refreshDelay() {
  const key = "mercure-refresh";
  try {
    lastRefresh = JSON.parse(sessionStorage.getItem(key) ?? "null") ?? lastRefresh;
  } catch { /* sessionStorage may be blocked */ }
  const since = Date.now() - lastRefresh.at;
  if (since < 0) return Math.min(-since, 60_000); // another element has already scheduled a refresh
  const count = since < 10_000 ? lastRefresh.count + 1 : 0;
  const delay = count === 0 ? 0 : Math.min(500 * 2 ** count, 60_000);
  lastRefresh = { at: Date.now() + delay + 50, count };
  try {
    sessionStorage.setItem(key, JSON.stringify(lastRefresh));
  } catch { /* sessionStorage may be blocked */ }
  return delay + 50;
}

/**
 * Reloads the page, or the part of it that the element's "refresh" attribute names.
 * @param {Element} source
 */
export async function refreshPage(source) {
  const selector = source.getAttribute("refresh");
  const part = selector && source.closest(selector);
  if (part && libraries.htmx) {
    const reply = await fetchPage();
    if (reply.status >= 500) throw new Error(`mercure: refreshing the page gave ${reply.status}`);
    const html = await reply.text();
    if (!source.isConnected) return;
    if (reply.ok && !reply.redirected && new DOMParser().parseFromString(html, "text/html").querySelector(selector)) {
      renderHtmx(source, part, html, "outerHTML", selector);
      return;
    }
  } else if (libraries.Turbo) {
    renderTurbo('<turbo-stream action="refresh"></turbo-stream>');
    return;
  }
  if (reloading) return;
  reloading = true;
  setTimeout(() => reloading = false, 60_000); // the user may have refused to leave
  location.reload();
}
