// Runs the browser module's parsers on the cases in a file, and prints the first result that is wrong.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import process from "node:process";
import { BlockReader } from "../../web/src/blocks.js";
import { cursorDistance } from "../../web/src/cursor.js";
import { parseSource, withCursor } from "../../web/src/source_url.js";

Object.assign(globalThis, { document: { baseURI: "https://example.com/page" } });

/** @param {string[]} chunks in base64 */
function readBlocks(chunks) {
  const reader = new BlockReader();
  return chunks.flatMap(chunk => reader.read(Buffer.from(chunk, "base64")));
}

const cases = JSON.parse(readFileSync(process.argv[2], "utf8"));
for (const { chunks, events } of cases.streams) {
  const got = readBlocks(chunks).map(({ id, type, data, topics }) => ({ id, type, data: data.join("\n"), topics }));
  assert.deepEqual(got, events);
}
for (const chunks of cases.garbage) {
  const whole = Buffer.concat(chunks.map(chunk => Buffer.from(chunk, "base64"))).toString("base64");
  assert.deepEqual(readBlocks(chunks), readBlocks([whole]));
}
for (const { first, second, distance } of cases.cursors) {
  assert.equal(cursorDistance(first, second), distance ?? NaN, `${first} - ${second}`);
}
for (const { src, topics, cursor } of cases.sources) {
  const { selectors, options, hubURL } = parseSource(withCursor(src, cursor));
  assert.deepEqual([hubURL, selectors, options.after], ["https://example.com/hub", topics, cursor]);
}
console.log("ok");
