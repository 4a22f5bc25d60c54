// A region is the part of the page around an element that its "refresh" attribute names.

import { libraries, renderHtmx } from "./render.js";
import { sourceKey } from "./source_url.js";

export const fetchPage = () => fetch(location.href, {
  cache: "no-store",
  headers: { Accept: "text/html" },
  signal: AbortSignal.timeout(15_000),
});

/** @param {Response} reply */
export const parsePage = async reply => new DOMParser().parseFromString(await reply.text(), "text/html");

/** @param {Element} source */
export function regionOf(source) {
  const selector = source.getAttribute("refresh");
  return selector ? source.closest(selector) : null;
}

/**
 * Returns the region of a new copy of the page that corresponds to an element's own, if there is one.
 * @param {Element} source
 * @param {Document} page
 */
export function findRegion(source, page) {
  const selector = source.getAttribute("refresh") ?? "";
  const id = regionOf(source)?.id;
  const sameID = id && page.getElementById(id);
  if (sameID && sameID.matches(selector)) return sameID;

  const key = sourceKey(source);
  /** @param {Document} root */
  const twinsIn = root => [...root.querySelectorAll("mercure-source")].filter(other => sourceKey(other) === key);
  const twin = twinsIn(page)[twinsIn(document).indexOf(source)];
  if (twin) return regionOf(twin);

  const candidates = page.querySelectorAll(selector);
  return !id && candidates.length === 1 && document.querySelectorAll(selector).length === 1 ? candidates[0] : null;
}

/**
 * Replaces regions with their new copies. One that is inside another is replaced with that.
 * @param {Map<Element, Element>} copies by region
 */
export function replaceRegions(copies) {
  const regions = [...copies.keys()];
  for (const [region, copy] of copies) {
    if (!region.isConnected || regions.some(outer => outer !== region && outer.contains(region))) continue;
    if (libraries.htmx) renderHtmx(region, region, copy.outerHTML, "outerHTML");
    else region.replaceWith(copy);
  }
}
