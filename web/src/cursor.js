/**
 * Returns the log and the sequence number of a cursor, unless it is partway through the current values.
 * docs/formats.md has the format.
 * @param {string} cursor
 */
function parseCursor(cursor) {
  if (!/^_mc1\.[\w-]{22}$/.test(cursor)) return undefined;
  const text = atob(cursor.slice(5).replaceAll("-", "+").replaceAll("_", "/"));
  const view = new DataView(Uint8Array.from(text, character => character.charCodeAt(0)).buffer);
  const epoch = view.getBigUint64(0);
  return { epoch, seq: view.getBigUint64(8) ^ epoch };
}

/**
 * Returns how many records the first cursor is ahead of the second, or NaN if they cannot be compared.
 * @param {string} first
 * @param {string} second
 */
export function cursorDistance(first, second) {
  const [a, b] = [parseCursor(first), parseCursor(second)];
  return a && b && a.epoch === b.epoch ? Number(a.seq - b.seq) : NaN;
}

/**
 * Returns the cursor that Hub.Discover has put in a reply.
 * @param {Response} reply
 */
export function cursorOf(reply) {
  const found = reply.headers.get("Link")?.match(/; rel="mercure";[^<]* last-event-id="([^"]+)"/);
  if (found) return found[1];
  throw new TypeError(`mercure: ${reply.url} has no Link with a cursor; call Hub.Discover, and across origins expose the header`);
}
