const $ = id => document.getElementById(id);
// Text from users only ever goes into textContent, so markup stays text.
const element = (tag, properties) => Object.assign(document.createElement(tag), properties);

const room = new URLSearchParams(location.search).get("room") ?? "general";
const roomURL = "/rooms/" + encodeURIComponent(room);
const shown = new Set(); // update ids
const people = new Map(); // by connection
let me, recipient, events;

function showMessage(id, { from, to, text, at }) {
  if (shown.has(id)) return; // it came both with the room and on the stream
  shown.add(id);
  const time = new Date(at).toLocaleTimeString([], { timeStyle: "short" });
  const item = element("li");
  item.classList.toggle("mine", from.id === me.id);
  item.classList.toggle("private", !!to);
  item.append(
    element("small", { textContent: `${from.name} · ${time}${to ? " · private" : ""}` }),
    element("p", { textContent: text }),
  );
  $("messages").append(item);
  item.scrollIntoView();
}

function showPeople() {
  const users = new Map([...people.values()].map(user => [user.id, user]));
  $("people").replaceChildren(...[...users.values()].map(user => element("button", {
    textContent: user.id === me.id ? `${user.name} (you)` : user.name,
    disabled: user.id === me.id,
    onclick: () => writeTo(user),
  })));
}

function writeTo(user) {
  recipient = user;
  Object.assign($("recipient"), { hidden: !user, textContent: `To ${user?.name} ×` });
  $("text").focus();
}

function showStatus(state) {
  $("status").textContent = $("status").dataset.state = state;
}

async function enter() {
  const response = await fetch(roomURL);
  if (response.status === 401) return $("login").hidden = false;
  if (response.status === 404) return location.assign("/");
  const state = await response.json();
  me = state.me;
  $("app").hidden = false;
  $("title").textContent = "# " + room;
  $("rooms").replaceChildren(...state.rooms.map(name =>
    element("a", { href: "?room=" + name, textContent: "# " + name, ariaCurrent: name === room })));
  for (const { id, data } of state.messages ?? []) showMessage(id, data);
  people.clear();
  for (const { id, data } of state.people ?? []) people.set(id, data);
  showPeople();

  // The Link header says where the hub is, and where the log stood before the
  // room was read. Starting there, nothing falls between the two.
  const [, hub, cursor] = response.headers.get("Link").match(/<([^>]+)>; rel="mercure"; last-event-id="([^"]+)"/);
  const query = new URLSearchParams([
    ["topic", roomURL],
    ["topic", "/users/" + me.id],
    ["topic", `${hub}/subscriptions/${encodeURIComponent(roomURL)}/{subscriber}`],
    ["lastEventID", cursor],
    ["gap_events", "1"],
  ]);
  events = new EventSource(`${hub}?${query}`);
  events.onopen = () => showStatus("live");
  events.onerror = () => showStatus("reconnecting");
  events.addEventListener("chat", event => showMessage(event.lastEventId, JSON.parse(event.data)));
  events.onmessage = event => { // subscription events have no type
    const { subscriber, active, payload } = JSON.parse(event.data);
    active ? people.set(subscriber, payload) : people.delete(subscriber);
    showPeople();
  };
  events.addEventListener("mercure", () => { // a gap: read the room again
    events.close();
    enter();
  });
}

$("recipient").onclick = () => writeTo(undefined);
$("compose").onsubmit = async event => {
  event.preventDefault();
  const text = $("text").value;
  $("text").value = "";
  const body = new URLSearchParams({ text, to: recipient?.id ?? "" });
  const response = await fetch(roomURL, { method: "POST", body }).catch(() => undefined);
  if (!response?.ok) {
    $("text").value = text;
    showStatus("not sent");
  }
};
// A page kept for the Back button would otherwise stay connected, and so in the room.
onpagehide = () => events?.close();
onpageshow = event => event.persisted && enter();
enter();
