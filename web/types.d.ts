/** A URI Template such as "/books/{id}", or one topic whatever its text, or a URL Pattern. */
export type Selector = string | { exact: string } | { urlPattern: string };

export interface ConnectOptions {
  /** The hub's URL. The default is "/.well-known/mercure". */
  url?: string | URL;
  /** Returns a bearer token. It is called again after a failure, and when a subscription may need more rights. Leave it out for cookies. */
  token?: () => Promise<string | null | undefined> | string | null | undefined;
  /** Requests a new cookie, and should return the Response. It is called after a 401, and when a subscription may need more rights. */
  renew?: () => unknown;
  /** Lets all tabs with the same rights use one stream, where the browser has Web Locks. */
  shareTabs?: boolean;
  /** As for fetch. The default is "include" with cookies, and "same-origin" with a token. */
  credentials?: RequestCredentials;
}

export interface SubscribeOptions {
  /**
   * Where to start: a cursor, an update's id, "earliest", or a reply that Hub.Discover has put a cursor in.
   * By default the subscription starts at the call if the hub has been open, and otherwise when the hub accepts it.
   */
  after?: string | Response | null;
  /** Starts with the current values, and gives them again after a gap. */
  latest?: boolean;
  /** The minimum number of milliseconds between two batches of updates. It implies `latest`. */
  interval?: number;
  /** Called once the hub has accepted the subscription. With `latest`, whenever all current values have arrived. */
  onReady?: () => void;
  /** Called when updates may have been missed. The subscription continues. By default a gap is an uncaught error. */
  onGap?: () => void;
  /** Called when the subscription is refused permanently. Without `onError`, that is an uncaught error. */
  onError?: (error: HubError) => void;
}

export interface WatchOptions {
  /** Where the log stood before the page's data was read, as for subscribe. With it, there is no first load. */
  after?: string | Response | null;
  /** The minimum number of milliseconds between the starts of two loads. Up to half as much is added at random. The default is 1000. */
  spacing?: number;
  /** Called when a load fails, which is then retried, and when the subscription is refused permanently. By default these are uncaught errors. */
  onError?: (error: unknown) => void;
}

export interface PresenceOptions {
  /** Called when the list is refused permanently. By default that is an uncaught error. */
  onError?: (error: HubError) => void;
}

export interface Person<Payload = unknown> {
  /** An opaque id that all connections of one subject share. Do not store it, since it changes if the hub loses its log. */
  id: string;
  /** The Payload of the person's grant, or null. */
  payload: Payload;
}

/** A Watch is a running call of watch or presence. */
export interface Watch {
  /** Ends it. None of its callbacks is called afterwards. */
  close(): void;
}

export interface Update {
  id: string;
  /** "message" if the publisher gave none. */
  type: string;
  data: string;
  /** The update's topics. For a private update, only the topics that the subscriber is granted. */
  topics: string[];
}

export interface Subscription {
  /** The `after` that would resume just after the last update. It is empty until a position is known. */
  readonly cursor: string;
  /** Ends the subscription. None of its callbacks is called afterwards. */
  close(): void;
}

export interface HubError extends Error {
  /** The HTTP status, or 0 if there was none. If there is a status, the message has the hub's reason. */
  readonly status: number;
}

/** The state is "closed" while there is no subscription. */
export type State = "connecting" | "open" | "reconnecting" | "closed";

/** A Hub dispatches "statechange" when `state` or `error` changes. */
export interface Hub extends EventTarget {
  readonly state: State;
  /** The last error. It is cleared when the stream opens again. */
  readonly error: HubError | null;
  subscribe(selectors: Selector | Selector[], onUpdate: (update: Update) => void, options?: SubscribeOptions): Subscription;
  /**
   * Calls `load` once the subscription is in place, and again after each update or gap. Loads never overlap, a hidden tab
   * waits until it is shown, and the last load starts after the last update. If `load` throws or rejects, it is retried.
   */
  watch(selectors: Selector | Selector[], load: () => unknown, options?: WatchOptions): Watch;
  /**
   * Calls `onChange` with the people who subscribe to a topic, and again when they change. It does not itself subscribe to
   * the topic. The hub needs WithPresence, and the grant needs Hub.PresenceSelector of the topic.
   */
  presence<Payload = unknown>(topic: string, onChange: (people: Person<Payload>[]) => void, options?: PresenceOptions): Watch;
  /** Closes every subscription, watch and presence list. */
  close(): void;
}

/** Returns a hub, which has one connection for as long as it has any subscription. */
export function connect(options?: ConnectOptions): Hub;

/** Returns the cursor that Hub.Discover has put in a reply, as a string for `after`. It throws if there is none. */
export function cursorOf(reply: Response): string;
