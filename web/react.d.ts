import type { Hub, HubError, Person, PresenceOptions, Selector, State, SubscribeOptions, Update, WatchOptions } from "./types.js";

/**
 * Subscribes while the component is mounted, unless `selectors` is null. It subscribes again when the selectors, `after`,
 * `latest` or `interval` change. The callbacks may change freely.
 */
export function useSubscription(hub: Hub, selectors: Selector | Selector[] | null, onUpdate: (update: Update) => void, options?: SubscribeOptions): void;

/** Calls `load` as Hub.watch does, while the component is mounted and `selectors` is not null. `after` is read only when the watch starts. */
export function useWatch(hub: Hub, selectors: Selector | Selector[] | null, load: () => unknown, options?: WatchOptions): void;

/** Returns the people who subscribe to a topic. The list is empty until it has loaded, and while the topic is null. */
export function usePresence<Payload = unknown>(hub: Hub, topic: string | null, options?: PresenceOptions): Person<Payload>[];

/** Returns the hub's state and its last error, and renders again when they change. On a server the state is "closed". */
export function useConnection(hub: Hub): { state: State; error: HubError | null };
