/**
 * Returns a controller that is also aborted with its parent. The caller must abort it eventually,
 * which removes its listener from the parent.
 * @param {AbortSignal} parent
 */
export function childController(parent) {
  const child = new AbortController();
  whenAborted(parent, () => child.abort(parent.reason), child.signal);
  return child;
}

/**
 * @param {AbortSignal} signal
 * @param {() => void} callback is called at once if the signal is aborted already
 * @param {AbortSignal} [until] removes the listener when it is aborted
 */
export function whenAborted(signal, callback, until) {
  if (signal.aborted) callback();
  else signal.addEventListener("abort", callback, { signal: until });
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
 * Calls the callback at an interval, until the signal is aborted.
 * @param {number} milliseconds
 * @param {AbortSignal} signal
 * @param {() => void} callback
 */
export function setIntervalUntil(milliseconds, signal, callback) {
  const timer = setInterval(callback, milliseconds);
  whenAborted(signal, () => clearInterval(timer));
}

/**
 * Resolves after a delay, or when the signal is aborted.
 * @param {number} milliseconds
 * @param {AbortSignal} signal
 */
export function sleep(milliseconds, signal) {
  const controller = childController(signal);
  const timer = setTimeout(() => controller.abort(), milliseconds);
  return aborted(controller.signal).then(() => clearTimeout(timer));
}
