/** @import { Selector, SubscribeOptions, Update } from "../types.js" */
/** @import { Entry } from "./subscription_set.js" */
import { Failure, reportUncaught } from "./failure.js";
import { isRepeatedGap } from "./gap_loop.js";

/**
 * Validates the arguments of subscribe, and returns an entry that passes its notices to the page's callbacks.
 * @param {Selector | Selector[]} selectors
 * @param {(update: Update) => void} onUpdate
 * @param {SubscribeOptions} options
 * @returns {Entry}
 */
export function newEntry(selectors, onUpdate, { after, latest, interval, onReady, onGap, onError }) {
  const list = [selectors].flat();
  if (list.length === 0) throw new TypeError("mercure: there is no selector to subscribe to");
  if (typeof onUpdate !== "function") throw new TypeError("mercure: the second argument of subscribe must be a function");
  if (after instanceof Response) after = cursorOf(after);
  if (after != null && typeof after !== "string") throw new TypeError("mercure: `after` must be a cursor, an id or a Response");
  if (interval != null && !(interval >= 0)) throw new TypeError("mercure: `interval` must be a number of milliseconds");
  // A lone surrogate throws here, and not later, when it would fail every subscription on the stream.
  encodeURIComponent(after ?? "");

  let mode = latest ? "latest" : "all";
  if (interval) mode = `latest:${Math.ceil(interval)}`;
  const label = JSON.stringify(selectors);
  const readyKind = mode === "all" ? "open" : "ready";
  let ready = false;
  // This is set until the subscription opens, if it may be resuming from the id of a current value.
  let valueID = mode !== "all" && after && !after.startsWith("_mc") ? after : "";
  return {
    selectors: [...new Set(list.map(parameterOf))].sort(),
    mode,
    cursor: after ?? "",
    receive(notice) {
      if (notice.kind === "open") valueID = "";
      if (notice.kind === "gap" && valueID && isRepeatedGap(label + valueID)) {
        console.warn(`mercure: the subscription to ${label} keeps resuming from an id that has left the history; give it a cursor`);
      } else if (notice.kind === "update") {
        onUpdate(notice.update);
      } else if (notice.kind === "gap") {
        if (mode !== "all") ready = false;
        if (onGap) onGap();
        else reportUncaught(new Error(`mercure: the subscription to ${label} may have missed updates, and has no onGap`));
      } else if (notice.kind === "refused") {
        if (onError) onError(new Failure(notice.message, notice));
        else reportUncaught(new Failure(`mercure: the subscription to ${label} was refused: ${notice.message}`, notice));
      } else if (notice.kind === readyKind && !ready) {
        ready = true;
        onReady?.();
      }
    },
  };
}

/**
 * Returns the cursor that Hub.Discover has put in a reply.
 * @param {Response} reply
 */
function cursorOf(reply) {
  const found = reply.headers.get("Link")?.match(/; rel="mercure";[^<]* last-event-id="([^"]+)"/);
  if (found) return found[1];
  throw new TypeError(`mercure: ${reply.url} has no Link with a cursor; call Hub.Discover, and across origins expose the header`);
}

/** @param {Selector} selector */
function parameterOf(selector) {
  /** @type {{topic?: string, exact?: string, urlPattern?: string}} */
  const { topic, exact, urlPattern } = typeof selector === "string" ? { topic: selector } : selector ?? {};
  if (exact === "*") throw new TypeError('mercure: no update has exactly the topic "*"');
  for (const [name, text] of Object.entries({ topic, match: exact, match_urlpattern: urlPattern })) {
    if (text && typeof text === "string") return `${name}=${encodeURIComponent(text)}`;
  }
  throw new TypeError(`mercure: ${JSON.stringify(selector)} is not a selector; pass a template, {exact} or {urlPattern}`);
}
