/** @import { Selector } from "../types.js" */

/**
 * Validates selectors, and returns them as sorted parameters of a query.
 * @param {Selector | Selector[]} selectors
 */
export function selectorParameters(selectors) {
  const list = [selectors].flat();
  if (list.length === 0) throw new TypeError("mercure: there is no selector to subscribe to");
  return [...new Set(list.map(parameterOf))].sort();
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
