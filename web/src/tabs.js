// Tabs with the same rights share a stream. The one that holds a Web Lock leads: it has the
// stream, and passes each tab its own news. Every tab keeps its own cursors, and takes news
// from one leader only. So whoever leads next goes on from exactly what each has had.

/** @import { Link } from "./request.js" */
/** @import { Entry, Notice, Roster, Wish } from "./roster.js" */
import { Failure } from "./failure.js";
import { lead } from "./leader.js";
import { aborted, every, within } from "./signals.js";

/**
 * A Call goes to all tabs.
 * @typedef {{type: "leading"} | {type: "ping", tab: string} | {type: "bye", tab: string}
 *   | {type: "want", tab: string, session: string, wishes: Map<number, Wish>}} Call
 */

/**
 * News goes from a leader to one tab.
 * @typedef {{type: "pong", session: string} | {type: "notice", number: number, notice: Notice}
 *   | {type: "failed", session: string} & ReturnType<Failure["plain"]>} News
 */

const missedPings = 3; // a second apart, after which the leader is taken to be frozen

/**
 * Whether a refusal may be of all the tabs' subscriptions together, and not of one.
 * @param {{status: number, message: string}} refusal
 */
const forSize = ({ status, message }) => status >= 413 || message.includes("Limits.");

export const canShare = () => Boolean(globalThis.navigator?.locks && globalThis.BroadcastChannel);

/**
 * Has the leading tab carry a roster. It throws when that tab's stream fails.
 * @param {Roster} roster
 * @param {Link} link
 * @param {AbortSignal} signal
 */
export async function share(roster, link, signal) {
  const name = `mercure 1 ${link.rights} ${link.url}`; // 1 is the version of the messages
  const tab = crypto.randomUUID();
  const calls = new BroadcastChannel(name);
  const inbox = new BroadcastChannel(tab);
  const stay = within(signal);
  const candidate = new Candidate(name, link, stay);
  /** @type {Map<number, Entry>} as the leader knows them; no number is used twice */
  const numbered = new Map();
  let lastNumber = 0;
  let session = "";
  let unanswered = 0;

  /** @param {Call} message */
  const call = message => calls.postMessage(message);

  function sendWishes() {
    if (!session || stay.signal.aborted) return;
    const unnumbered = new Set(roster.entries);
    for (const [number, entry] of numbered) {
      const wanted = unnumbered.delete(entry);
      if (!wanted) numbered.delete(number);
    }
    for (const entry of unnumbered) numbered.set(++lastNumber, entry);
    const wishes = new Map([...numbered].map(([number, { selectors, mode, cursor }]) => [number, { selectors, mode, cursor }]));
    call({ type: "want", tab, session, wishes });
  }

  let changed = false;
  roster.onchange = () => {
    if (changed) return;
    changed = true;
    queueMicrotask(() => {
      changed = false;
      sendWishes();
    });
  };
  calls.onmessage = (/** @type {MessageEvent<Call>} */ { data }) => {
    if (data.type !== "leading") return;
    unanswered = 0;
    call({ type: "ping", tab });
  };
  inbox.onmessage = (/** @type {MessageEvent<News>} */ { data: news }) => {
    if (stay.signal.aborted) return;
    unanswered = 0;
    if (news.type === "notice") {
      const { notice } = news;
      const entry = numbered.get(news.number);
      if (entry && notice.kind === "refused" && forSize(notice)) stay.abort(new Failure(notice.message, { ...notice, unshared: true }));
      else if (entry) roster.tell(entry, notice);
    } else if (news.type === "failed") {
      if (news.session === session) stay.abort(new Failure(news.message, news));
    } else if (news.session !== session) {
      session = news.session;
      numbered.clear(); // what is under way from the last leader will come again from this one
      sendWishes();
    }
  };
  every(1000, stay.signal, () => {
    unanswered++;
    if (unanswered > missedPings) {
      unanswered = 0;
      candidate.oust();
    }
    call({ type: "ping", tab });
  });
  call({ type: "ping", tab });

  await aborted(stay.signal);
  call({ type: "bye", tab });
  calls.close();
  inbox.close();
  throw stay.signal.reason;
}

/** A Candidate waits for the lock, and leads while it has it. */
class Candidate {
  #ousting = false;
  /** @type {AbortController | undefined} ends its wait, or its lead */
  #turn;

  /**
   * @param {string} name
   * @param {Link} link
   * @param {AbortController} stay is aborted if the stream fails
   */
  constructor(name, link, stay) {
    this.#stand(name, link, stay);
  }

  /** Takes the lock from whoever has it. */
  oust() {
    this.#ousting = true;
    this.#turn?.abort();
  }

  /**
   * @param {string} name
   * @param {Link} link
   * @param {AbortController} stay
   */
  async #stand(name, link, stay) {
    while (!stay.signal.aborted) {
      const turn = within(stay.signal);
      const options = this.#ousting ? { steal: true } : { signal: turn.signal };
      this.#turn = turn;
      this.#ousting = false;
      try {
        await navigator.locks.request(name, options, () => lead(name, link, turn.signal));
      } catch (thrown) {
        const interrupted = turn.signal.aborted || thrown instanceof DOMException && thrown.name === "AbortError";
        if (thrown instanceof Failure) stay.abort(thrown);
        else if (!interrupted) stay.abort(new Failure(String(thrown), { unshared: true }));
      }
      turn.abort();
    }
  }
}
