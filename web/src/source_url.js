/** @import { Selector } from "../types.js" */

const cursorParameters = ["Last-Event-ID", "lastEventID", "lastEventId", "last_event_id"];

/**
 * Splits the src of an element into its hub, selectors and options.
 * @param {string} src
 */
export function parseSource(src) {
  const url = new URL(src, document.baseURI);
  /** @type {Selector[]} */
  const selectors = [];
  const options = { after: "", latest: false, interval: 0 };
  const otherParameters = new URLSearchParams();
  for (const [name, value] of url.searchParams) {
    if (name === "topic") selectors.push(value);
    else if (name === "match" || name === "match_exact") selectors.push(value === "*" ? value : { exact: value });
    else if (name === "match_urlpattern") selectors.push({ urlPattern: value });
    else if (name === "latest") options.latest = !/^(0|false|off|no)$/i.test(value);
    else if (name === "latest_interval") options.interval = Number(value);
    else if (cursorParameters.includes(name)) options.after = value;
    else otherParameters.append(name, value);
  }
  url.search = otherParameters.toString();
  return { hubURL: url.href, selectors, options };
}

/**
 * Returns a src with another cursor.
 * @param {string} src
 * @param {string} cursor
 */
export function withCursor(src, cursor) {
  const url = new URL(src, document.baseURI);
  for (const name of cursorParameters) url.searchParams.delete(name);
  url.searchParams.set("lastEventID", cursor);
  return url.href;
}

/**
 * Returns a text that is the same for an element and for the one that takes its place when the page is rendered again.
 * @param {Element} source
 */
export function sourceKey(source) {
  const src = withCursor(source.getAttribute("src") ?? "", "");
  return JSON.stringify([src, ...["type", "target", "refresh", "refetch"].map(name => source.getAttribute(name))]);
}
