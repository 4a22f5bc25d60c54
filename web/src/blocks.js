/**
 * A Block is a part of an event stream, up to a blank line.
 * @typedef {object} Block
 * @property {string} id
 * @property {string} type
 * @property {string[]} data the lines of its data
 * @property {string[]} topics
 * @property {string} [person] whom a presence event is about
 * @property {[number, string][]} subs the number and the new cursor of each subscription that the block is for
 */

/** @returns {Block} */
const emptyBlock = () => ({ id: "", type: "message", data: [], topics: [], subs: [] });

/** A BlockReader reads a stream from the hub, whose lines all end with a line feed. */
export class BlockReader {
  /** The last reconnection delay that the stream asked for, in milliseconds. */
  retry = 0;
  blocksRead = 0;
  #decoder = new TextDecoder();
  #partialLine = ""; // the start of a line whose end has not arrived yet
  #block = emptyBlock();
  #hasLines = false; // the block has begun

  /** Whether a part of a block has arrived, and the rest has not. */
  get isInBlock() {
    return this.#hasLines || this.#partialLine !== "";
  }

  /**
   * Returns the blocks that these bytes complete.
   * @param {Uint8Array} bytes
   */
  read(bytes) {
    const lines = this.#decoder.decode(bytes, { stream: true }).split("\n");
    lines[0] = this.#partialLine + lines[0];
    this.#partialLine = lines.pop() ?? "";
    const blocks = [];
    for (const line of lines) {
      const colon = line.indexOf(": ");
      if (line === "") {
        this.blocksRead++;
        this.#hasLines = false;
        blocks.push(this.#block);
        this.#block = emptyBlock();
      } else if (colon > 0) {
        this.#hasLines = true;
        this.#readField(line.slice(0, colon), line.slice(colon + 2));
      }
    }
    return blocks;
  }

  /**
   * @param {string} name
   * @param {string} value
   */
  #readField(name, value) {
    const block = this.#block;
    if (name === "data") block.data.push(value);
    if (name === "id") block.id = value;
    if (name === "event") block.type = value;
    if (name === "topics") block.topics.push(value);
    if (name === "person") block.person = value;
    if (name === "retry") this.retry = Number(value);
    if (name === "subs") {
      const [numbers, cursor] = value.split(" ");
      for (const number of numbers.split(",")) block.subs.push([Number(number), cursor]);
    }
  }
}
