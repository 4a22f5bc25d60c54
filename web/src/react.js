// Hooks for React. Their manual is docs/react.md. They subscribe only in effects, so they do nothing on a server.

/** @import { Person } from "../types.js" */
import { useCallback, useEffect, useLayoutEffect, useMemo, useRef, useState, useSyncExternalStore } from "react";
import { reportUncaught } from "./failure.js";

/** @type {Person[]} */
const nobody = [];

/**
 * Returns a ref to the callbacks of the last render, so that new callbacks do not cause a new subscription.
 * @template T
 * @param {T} callbacks
 */
function useLatest(callbacks) {
  const ref = useRef(callbacks);
  (globalThis.document ? useLayoutEffect : useEffect)(() => { // React 18 warns of a layout effect on a server
    ref.current = callbacks;
  });
  return ref;
}

/** @type {typeof import("../react.js").useSubscription} */
export function useSubscription(hub, selectors, onUpdate, options = {}) {
  const { after, latest, interval } = options;
  const key = JSON.stringify(selectors ?? null);
  const callbacks = useLatest({ ...options, onUpdate });
  // React may stop an effect and start it again while it keeps the state, and the subscription must then resume.
  const position = useMemo(() => ({ after }), [hub, key, after, latest, interval]);
  useEffect(() => {
    if (key === "null") return;
    const subscription = hub.subscribe(JSON.parse(key), update => callbacks.current.onUpdate(update), {
      after: position.after, latest, interval,
      onReady: () => callbacks.current.onReady?.(),
      onGap() {
        const { onGap } = callbacks.current;
        if (onGap) onGap();
        else reportUncaught(new Error(`mercure: the subscription to ${key} may have missed updates, and has no onGap`));
      },
      onError: error => (callbacks.current.onError ?? reportUncaught)(error),
    });
    return () => {
      position.after = subscription.cursor || position.after;
      subscription.close();
    };
  }, [position]);
}

/** @type {typeof import("../react.js").useWatch} */
export function useWatch(hub, selectors, load, options = {}) {
  const { spacing } = options;
  const key = JSON.stringify(selectors ?? null);
  const callbacks = useLatest({ ...options, load });
  useEffect(() => {
    if (key === "null") return;
    return hub.watch(JSON.parse(key), () => callbacks.current.load(), {
      after: callbacks.current.after, spacing,
      onError: error => (callbacks.current.onError ?? reportUncaught)(error),
    }).close;
  }, [hub, key, spacing]);
}

/** @type {typeof import("../react.js").usePresence} */
export function usePresence(hub, topic, options = {}) {
  const [list, setList] = useState({ hub, topic, people: nobody });
  const callbacks = useLatest(options);
  useEffect(() => {
    if (!topic) return;
    return hub.presence(topic, people => setList({ hub, topic, people }), {
      onError: error => (callbacks.current.onError ?? reportUncaught)(error),
    }).close;
  }, [hub, topic]);
  return /** @type {Person<never>[]} */ (list.hub === hub && list.topic === topic ? list.people : nobody);
}

/** @type {typeof import("../react.js").useConnection} */
export function useConnection(hub) {
  const subscribe = useCallback((/** @type {() => void} */ onChange) => {
    hub.addEventListener("statechange", onChange);
    return () => hub.removeEventListener("statechange", onChange);
  }, [hub]);
  const state = useSyncExternalStore(subscribe, () => hub.state, () => /** @type {const} */ ("closed"));
  const error = useSyncExternalStore(subscribe, () => hub.error, () => null);
  return useMemo(() => ({ state, error }), [state, error]);
}
