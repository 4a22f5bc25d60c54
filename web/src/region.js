// A region is the part of the page around an element that its "refresh" attribute names.

import { morph } from "./morph.js";
import { libraries, renderHtmx, renderTurbo } from "./render.js";
import { sourceKey } from "./source_url.js";
import { saveUserInput } from "./user_input.js";

export const pageAddress = () => location.href.split("#")[0];

/** @param {RequestRedirect} [redirect] */
export const fetchPage = (redirect = "follow") => fetch(pageAddress(), {
  redirect,
  cache: "no-store",
  headers: { Accept: "text/html" },
  signal: AbortSignal.timeout(15_000),
});

/** @typedef {{createHTML(html: string): string}} HTMLPolicy */
/** @type {HTMLPolicy | undefined} vouches for the page's own HTML, where a Content-Security-Policy requires Trusted Types */
let pagePolicy;

/** @param {Response} reply */
export async function parsePage(reply) {
  const html = await reply.text();
  const { trustedTypes } = /** @type {{trustedTypes?: {createPolicy(name: string, rules: HTMLPolicy): HTMLPolicy}}} */ (globalThis);
  try {
    pagePolicy ??= trustedTypes?.createPolicy("mercure", { createHTML: html => html });
  } catch { /* the page may allow only other policies, and have a default one */ }
  const page = new DOMParser().parseFromString(pagePolicy?.createHTML(html) ?? html, "text/html");
  for (const fallback of page.querySelectorAll("noscript")) fallback.replaceChildren(); // DOMParser has made elements of its content
  // A partial may serve both full pages and out-of-band swaps, and htmx would take it out of its region.
  for (const name of ["hx-swap-oob", "data-hx-swap-oob"]) {
    for (const element of page.querySelectorAll(`[${name}]`)) element.removeAttribute(name);
  }
  return page;
}

/**
 * Returns an element's region. A live region need not be around its element.
 * @param {Element} source
 */
export function regionOf(source) {
  const selector = source.getAttribute("refresh");
  if (!selector) return null;
  return source.closest(selector) ?? (source.hasAttribute("refetch") ? source.ownerDocument.querySelector(selector) : null);
}

/**
 * Returns the region of a new copy of the page that corresponds to an element's own, if there is one.
 * @param {Element} source
 * @param {Document} page
 */
export function findRegion(source, page) {
  const selector = source.getAttribute("refresh") ?? "";
  const id = regionOf(source)?.getAttribute("id");
  const sameID = id && page.getElementById(id);
  if (sameID && sameID.matches(selector)) return sameID;

  const key = sourceKey(source);
  /** @param {Document} root */
  const twinsIn = root => [...root.querySelectorAll("mercure-source")].filter(other => sourceKey(other) === key);
  const twin = twinsIn(page)[twinsIn(document).indexOf(source)];
  if (twin) {
    const isNeighbor = document.getElementById(regionOf(twin)?.getAttribute("id") ?? ""); // and has moved up into a deleted region's place
    return id && isNeighbor ? null : regionOf(twin);
  }

  const candidates = page.querySelectorAll(selector);
  return !id && candidates.length === 1 && document.querySelectorAll(selector).length === 1 ? candidates[0] : null;
}

/**
 * Reports whether a region is inside another one, and so is swapped with that.
 * @param {Element} region
 * @param {Iterable<Element>} regions
 */
export const isNested = (region, regions) => [...regions].some(outer => outer !== region && outer.contains(region));

/**
 * Replaces regions with their new copies through htmx. One that is inside another is replaced with that.
 * @param {Map<Element, Element>} copies by region
 */
export function replaceRegions(copies) {
  for (const [region, copy] of copies) {
    if (!region.isConnected || isNested(region, copies.keys())) continue;
    renderHtmx(region, region, copy.outerHTML, "outerHTML");
  }
}

/**
 * Stops Turbo's next morph from resetting a number field. Its value lacks unfinished text such as "12." or "-", so that
 * could not be restored. The field still gets the server's new default.
 * @param {Element} field
 */
function protectFromTurbo(field) {
  const options = { signal: AbortSignal.timeout(0) };
  field.addEventListener("turbo:before-morph-element", event => {
    const { newElement } = /** @type {CustomEvent} */ (event).detail;
    if (newElement?.type !== "number") return; // Turbo is removing the field, or turning it into another one
    field.setAttribute("value", newElement.defaultValue);
    field.addEventListener("turbo:before-morph-attribute", event => {
      if (/** @type {CustomEvent} */ (event).detail.attributeName === "value") event.preventDefault();
    }, options);
  }, options);
}

/**
 * Swaps a live region as gently as the page's library can, and keeps the user's input.
 * @param {Element} region
 * @param {Element} copy
 * @returns {Promise<unknown> | undefined} under htmx 4, a promise that rejects if the swap fails
 */
export function swapLiveRegion(region, copy) {
  const { htmx, Turbo } = libraries;
  const restoreUserInput = saveUserInput(region);
  const { parentNode } = region;
  const index = [...parentNode?.childNodes ?? []].indexOf(region); // in a form, a field may be named "children"
  let result;
  if (region.matches("html, body") || !htmx && !Turbo) { // the libraries parse HTML as a fragment, which cannot have a body
    if (region.nodeName === copy.nodeName) morph(region, copy);
    else region.replaceWith(copy);
    htmx?.process(region);
  } else if (htmx) {
    // htmx would move the focus to such a field, unless that is in a closed dialog or popover.
    const autofocus = region.querySelector("dialog[open], :is(:popover-open)") ? "[autofocus]" : "[autofocus]:not(dialog *, [popover] *)";
    for (const field of copy.querySelectorAll(autofocus)) field.removeAttribute("autofocus");
    result = renderHtmx(region, region, copy.outerHTML, parseInt(htmx.version) < 4 ? "outerHTML" : "outerMorph");
  } else {
    region.toggleAttribute("data-mercure-region", true);
    region.querySelectorAll("[type=number]:focus").forEach(protectFromTurbo);
    renderTurbo(`<turbo-stream action="replace" method="morph" targets="[data-mercure-region]"><template>${copy.outerHTML}</template></turbo-stream>`);
    region.removeAttribute("data-mercure-region");
  }
  restoreUserInput(region.isConnected ? region : /** @type {Element} */ (parentNode?.childNodes[index]) ?? region);
  return result instanceof Promise ? result : undefined;
}
