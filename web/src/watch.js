/** @import { Hub, Selector, WatchOptions } from "../types.js" */
import { errorReporter } from "./failure.js";
import { defaultSpacing, Reloader } from "./reloader.js";
import { whenAborted } from "./signals.js";
import { onRightsChange } from "./subscription.js";

/**
 * Implements Hub.watch. It runs until the controller is aborted, and aborts it if the subscription is refused.
 * @param {Hub} hub
 * @param {Selector | Selector[]} selectors
 * @param {() => unknown} load
 * @param {WatchOptions} options
 * @param {AbortController} controller
 */
export function startWatch(hub, selectors, load, { after, spacing = defaultSpacing, onError }, controller) {
  if (typeof load !== "function") throw new TypeError("mercure: the second argument of watch must be a function");
  if (!(spacing >= 0 && spacing <= 86_400_000)) throw new TypeError("mercure: `spacing` must be a number of milliseconds, and at most a day");
  const report = errorReporter(onError);
  const reloader = new Reloader(load, { spacing, onError: report, signal: controller.signal });
  const subscription = hub.subscribe(selectors, () => reloader.invalidate(), {
    after,
    onReady() {
      if (!after) reloader.invalidate(true);
    },
    onGap: () => reloader.invalidate(),
    [onRightsChange]: () => reloader.invalidate(),
    onError(error) {
      controller.abort();
      report(error);
    },
  });
  whenAborted(controller.signal, subscription.close);
}
