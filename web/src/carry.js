/** @import { Block } from "./blocks.js" */
/** @import { Link } from "./request.js" */
/** @import { Entry, Notice, Roster } from "./roster.js" */
import { BlockReader } from "./blocks.js";
import { Failure } from "./failure.js";
import { groupAlike, requestStream, Watchdog } from "./request.js";
import { aborted, within } from "./signals.js";

const shortestLife = 100; // of a stream, in milliseconds, however fast the roster changes
const outdated = new Failure("the subscriptions have changed");

/**
 * Keeps a stream open for a roster, and opens another whenever that changes. It throws
 * on any failure but a final refusal, which goes to the entry that caused it.
 * @param {Roster} roster
 * @param {Link} link
 * @param {AbortSignal} signal
 */
export async function carry(roster, link, signal) {
  /** @type {WeakSet<Entry>} */
  let accepted = new WeakSet();
  let most = Infinity; // new entries in a request; halving it finds the one that is refused
  let replacing = false; // the last stream was ended here, which the hub may not have seen yet
  for (;;) {
    await null; // changes that are made together take one request
    signal.throwIfAborted();
    const all = [...roster.entries];
    const fresh = all.filter(entry => !accepted.has(entry)).slice(0, most);
    const asked = [...all.filter(entry => accepted.has(entry)), ...fresh];
    try {
      await stream(roster, asked, link, signal);
    } catch (thrown) {
      const failure = Failure.from(thrown);
      if (failure === outdated) {
        for (const entry of fresh) accepted.add(entry);
        most *= 2;
        replacing = true;
      } else if (failure.status === 429 && replacing) {
        replacing = false;
        await new Promise(resolve => setTimeout(resolve, shortestLife));
      } else if (!failure.final) {
        throw failure;
      } else if (fresh.length > 1) {
        most = Math.ceil(fresh.length / 2);
      } else if (fresh.length === 1) {
        roster.tell(fresh[0], { kind: "refused", ...failure.plain() });
      } else {
        accepted = new WeakSet();
      }
    }
  }
}

/**
 * Reads one connection, and throws why it ended.
 * @param {Roster} roster
 * @param {Entry[]} asked
 * @param {Link} link
 * @param {AbortSignal} signal
 */
async function stream(roster, asked, link, signal) {
  const request = within(signal);
  let stale = asked.length < roster.entries.size;
  let settled = asked.length === 0; // it has been open for long enough to be replaced
  const replaceIfDue = () => stale && settled && request.abort(outdated);
  roster.onchange = () => {
    stale = true;
    replaceIfDue();
  };
  try {
    if (asked.length === 0) await aborted(request.signal);
    request.signal.throwIfAborted();
    const watchdog = new Watchdog(request);
    const groups = groupAlike(asked);
    const { body, subject } = await requestStream(link, groups, request.signal);
    const reader = new BlockReader();
    for (;;) {
      const { done, value } = await body.read();
      if (done) throw new Failure("the hub ended the stream", { retryAfter: reader.retry });
      watchdog.feed();
      for (const block of reader.read(value)) {
        signal.throwIfAborted();
        // Presence events may have this type too, but they have an id.
        const { type, heartbeat } = block.type === "mercure" && !block.id ? JSON.parse(block.data[0]) : { type: "", heartbeat: 0 };
        if (type === "open") {
          watchdog.patience = heartbeat ? heartbeat * 1.5 + 3000 : Infinity;
          setTimeout(() => {
            settled = true;
            replaceIfDue();
          }, shortestLife);
        }
        for (const [number, cursor] of block.subs) {
          for (const entry of groups[number]) roster.tell(entry, noticeOf(block, type, cursor, subject));
        }
      }
    }
  } catch (thrown) {
    throw request.signal.aborted ? request.signal.reason : thrown;
  } finally {
    request.abort();
  }
}

/**
 * @param {Block} block
 * @param {string} kind that of the hub's own event, if it is one
 * @param {string} cursor
 * @param {string} subject
 * @returns {Notice}
 */
function noticeOf({ id, type, data, topics }, kind, cursor, subject) {
  if (kind === "open") return { kind, cursor, subject };
  if (kind === "ready" || kind === "gap") return { kind, cursor };
  if (kind || data.length === 0) return { kind: "moved", cursor };
  return { kind: "update", cursor, update: { id, type, data: data.join("\n"), topics: [...topics] } };
}
