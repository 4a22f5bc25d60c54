// A page may resume from the id of a current value whose record has long left the history. That is a gap, and if the
// page answers it by loading the same value again, it would do so for ever. So such a gap is reported only once.

const gapLoopKey = "mercure-gap-loops";
const gapLoopWindow = 60_000; // in milliseconds

/**
 * Reports whether a subscription has just started with a gap from the same id, in this page or before it was reloaded.
 * @param {string} subscription its selectors and its id
 */
export function isRepeatedGap(subscription) {
  try {
    /** @type {[string, number][]} */
    const saved = JSON.parse(sessionStorage.getItem(gapLoopKey) ?? "[]");
    const recent = new Map(saved.filter(([, at]) => Date.now() - at < gapLoopWindow));
    const isRepeated = recent.has(subscription);
    sessionStorage.setItem(gapLoopKey, JSON.stringify([...recent.set(subscription, Date.now())]));
    return isRepeated;
  } catch {
    return false; // sessionStorage may be blocked
  }
}
