// A row can reach the page twice. The server reads the page's data after it takes the cursor, so the page may already
// have a row that an update adds. And the reply to a form may be the same row that its handler publishes.

/** @type {WeakSet<Element>} the rows that came in updates */
const publishedRows = new WeakSet();
/** @type {MutationObserver | undefined} watches their parents */
let lateRowObserver;

/**
 * Returns the added elements that have an id.
 * @param {MutationRecord[]} changes
 */
export function addedRows(changes) {
  const elements = changes.flatMap(change => [...change.addedNodes]).filter(node => node instanceof Element);
  return new Set(elements.filter(element => element.id));
}

/** @param {Element} row */
function siblingsWithSameID(row) {
  return [...row.parentElement?.querySelectorAll(`:scope > #${CSS.escape(row.id)}`) ?? []].filter(sibling => sibling !== row);
}

/**
 * Puts each row of an update in the place of an older sibling with the same id, and drops any such sibling that comes later.
 * @param {Set<Element>} rows
 */
export function keepRowsUnique(rows) {
  lateRowObserver ??= new MutationObserver(dropLateRows);
  for (const row of rows) {
    siblingsWithSameID(row).find(sibling => !rows.has(sibling))?.replaceWith(row);
    publishedRows.add(row);
    if (row.parentElement) lateRowObserver.observe(row.parentElement, { childList: true });
  }
}

/**
 * The published row stays, because later updates may have edited it.
 * @param {MutationRecord[]} changes
 */
function dropLateRows(changes) {
  for (const row of addedRows(changes)) {
    if (!publishedRows.has(row) && siblingsWithSameID(row).some(sibling => publishedRows.has(sibling))) row.remove();
  }
}
