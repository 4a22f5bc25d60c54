/**
 * Returns a controller that is also aborted with its parent. It must be aborted in the end.
 * @param {AbortSignal} parent
 */
export function within(parent) {
  const child = new AbortController();
  whenAborted(parent, () => child.abort(parent.reason), child.signal);
  return child;
}

/**
 * @param {AbortSignal} signal
 * @param {() => void} act is called at once if the signal is aborted already
 * @param {AbortSignal} [until] ends the watch
 */
export function whenAborted(signal, act, until) {
  if (signal.aborted) act();
  else signal.addEventListener("abort", act, { signal: until });
}

/**
 * Resolves when the signal is aborted.
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
export function aborted(signal) {
  return new Promise(resolve => whenAborted(signal, () => resolve()));
}

/**
 * Calls act at an interval, until the signal is aborted.
 * @param {number} milliseconds
 * @param {AbortSignal} signal
 * @param {() => void} act
 */
export function every(milliseconds, signal, act) {
  const timer = setInterval(act, milliseconds);
  whenAborted(signal, () => clearInterval(timer));
}
