// These functions put an update's HTML into the page. The HTML is in the DOM when they return, so
// a copy of the page that is cached for the Back button never has an update half applied.

import { addedRows, keepRowsUnique } from "./rows.js";

/**
 * @typedef {object} Libraries
 * @property {{renderStreamMessage(html: string): void}} [Turbo]
 * @property {{version: string, config: {defaultSettleDelay: number}, swap(...args: unknown[]): unknown, process(root: Element): void}} [htmx]
 */

export const libraries = /** @type {Libraries} */ (globalThis);

const outOfBand = "[hx-swap-oob], [data-hx-swap-oob], hx-partial";

/**
 * Renders an update as an element's attributes say. Data that is not HTML needs no target, since it may be only a signal.
 * @param {Element} source
 * @param {string} html
 */
export function renderUpdate(source, html) {
  const selector = source.getAttribute("target");
  if (selector) {
    const target = document.querySelector(selector);
    if (!target) throw new Error(`mercure: the page has no ${selector} for an update`);
    const style = source.getAttribute("swap") || "innerHTML";
    // htmx 2 would swap what is left of such an update, which is nothing, into the target.
    const keepsTarget = style !== "delete" && style !== "textContent" && isAllOutOfBand(html);
    return renderHtmx(source, target, html, keepsTarget ? "none" : style);
  }
  if (/<turbo-stream[\s>]/i.test(html)) return renderTurbo(html);
  if (/<[^>]*(hx-swap-oob|hx-partial)/i.test(html)) return renderHtmx(source, source, html, "none"); // these name their own targets
  if (/^\s*<[a-z]/i.test(html)) {
    throw new Error("mercure: an update has HTML with no Turbo Stream or out-of-band swap, and the element has no target; to handle it yourself, cancel mercure-update");
  }
}

/** @param {string} html */
function isAllOutOfBand(html) {
  if (!/hx-swap-oob|hx-partial/i.test(html)) return false;
  const template = document.createElement("template");
  template.innerHTML = html;
  const { content } = template;
  const swaps = [...content.children].filter(child => child.matches(outOfBand) || child instanceof HTMLTemplateElement && child.content.querySelector(outOfBand));
  for (const swap of swaps) swap.remove();
  return swaps.length > 0 && content.childElementCount === 0 && !content.textContent?.trim();
}

/** @param {string} html */
export function renderTurbo(html) {
  if (!libraries.Turbo) throw new Error("mercure: an update has a <turbo-stream>, and the page has no window.Turbo");
  // Turbo would wait for the next repaint, by which time it may have navigated to another page.
  /** @param {Event} event */
  const renderNow = event => {
    if (event.defaultPrevented) return;
    event.preventDefault();
    /** @type {{newStream: Element, render(stream: Element): unknown}} */
    const { newStream, render } = /** @type {CustomEvent} */ (event).detail;
    render(newStream);
  };
  addEventListener("turbo:before-stream-render", renderNow);
  try {
    libraries.Turbo.renderStreamMessage(html);
  } finally {
    removeEventListener("turbo:before-stream-render", renderNow);
  }
}

/**
 * @param {Element} source
 * @param {Element} target
 * @param {string} html
 * @param {string} style as in hx-swap
 * @returns {unknown} under htmx 4, a promise that rejects if the swap fails
 */
export function renderHtmx(source, target, html, style) {
  const { htmx } = libraries;
  if (!htmx) throw new Error("mercure: an update has HTML, and the page has no window.htmx");
  const major = parseInt(htmx.version);
  const needed = style.endsWith("Morph") ? 4 : 2;
  if (major < needed) throw new Error(`mercure: swapping an update with "${style}" needs htmx ${needed} or later, and the page has ${htmx.version}`);
  const changes = new MutationObserver(() => {});
  changes.observe(document, { childList: true, subtree: true });
  try {
    const result = major < 4
      ? htmx.swap(target, html, { swapStyle: style, settleDelay: htmx.config.defaultSettleDelay, transition: false }, { contextElement: source })
      : htmx.swap({ sourceElement: source, target, text: html, swap: style });
    keepRowsUnique(addedRows(changes.takeRecords()));
    return result;
  } finally {
    changes.disconnect();
  }
}
