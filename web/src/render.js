// These functions put an update's HTML into the page. The HTML is in the DOM when they return, so
// a copy of the page that is cached for the Back button never has an update half applied.

/**
 * @typedef {object} Libraries
 * @property {{renderStreamMessage(html: string): void}} [Turbo]
 * @property {{version: string, config: {defaultSettleDelay: number}, swap(...args: unknown[]): unknown}} [htmx]
 */

export const libraries = /** @type {Libraries} */ (globalThis);

/** @param {string} html */
export const isTurboStream = html => /<turbo-stream[\s>]/i.test(html);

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
 * @param {string} [select] as in hx-select
 */
export function renderHtmx(source, target, html, style, select) {
  const { htmx } = libraries;
  if (!htmx) throw new Error("mercure: an update has HTML, and the page has no window.htmx");
  const changes = new MutationObserver(() => {});
  changes.observe(document, { childList: true, subtree: true });
  try {
    if (parseInt(htmx.version) < 4) {
      const spec = { swapStyle: style, settleDelay: htmx.config.defaultSettleDelay, transition: false };
      htmx.swap(target, html, spec, { contextElement: source, select });
    } else {
      htmx.swap({ sourceElement: source, target, text: html, swap: style, select });
    }
    replaceDuplicates(new Set(changes.takeRecords().flatMap(change => [...change.addedNodes])));
  } finally {
    changes.disconnect();
  }
}

/**
 * Puts each added row in the place of an older sibling with the same id. The server read the page's
 * data after it took the cursor, so the page may already have a row that an update adds.
 * @param {Set<Node>} added
 */
function replaceDuplicates(added) {
  for (const row of added) {
    if (!(row instanceof Element) || !row.id) continue;
    const siblings = row.parentElement?.querySelectorAll(`:scope > #${CSS.escape(row.id)}`) ?? [];
    [...siblings].find(sibling => !added.has(sibling))?.replaceWith(row);
  }
}
