import { connect } from "/mercure.js";

const $ = id => document.getElementById(id);
// Text from users only ever goes into textContent, so markup stays text.
const element = (tag, properties) => Object.assign(document.createElement(tag), properties);

const room = new URLSearchParams(location.search).get("room") ?? "general";
const roomURL = "/rooms/" + encodeURIComponent(room);
const shown = new Set(); // update ids
const typists = new Map(); // by user: the name, and the timer that removes it
const hub = connect({ shareTabs: true });
let me, recipient, saidTypingAt = 0;

function showMessage(id, { from, to, text, at }) {
  if (shown.has(id)) return; // it came both with the room and on the stream
  shown.add(id);
  setTyping(from, false);
  const time = new Date(at).toLocaleTimeString([], { timeStyle: "short" });
  const item = element("li");
  item.classList.toggle("mine", from.id === me.id);
  item.classList.toggle("private", !!to);
  item.append(
    element("small", { textContent: `${from.name} · ${time}${to ? " · private" : ""}` }),
    element("p", { textContent: text }),
  );
  const list = $("messages");
  const isAtEnd = list.scrollHeight - list.scrollTop - list.clientHeight < 40;
  list.append(item);
  if (isAtEnd || from.id === me.id) list.scrollTop = list.scrollHeight; // someone who has scrolled up is left to read
}

function setTyping(user, isTyping) {
  clearTimeout(typists.get(user.id)?.timer);
  typists.delete(user.id);
  if (isTyping && user.id !== me.id) typists.set(user.id, { name: user.name, timer: setTimeout(setTyping, 3000, user, false) });
  const names = [...typists.values()].map(typist => typist.name);
  $("typing").textContent = names.length === 0 ? "" : `${names.join(", ")} ${names.length === 1 ? "is" : "are"} typing…`;
}

function showPeople(people) {
  $("people").replaceChildren(...people.map(({ payload: user }) => element("button", {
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

async function enter() {
  hub.close();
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

  // The reply says where the log stood before the room was read, so nothing falls between the two.
  hub.subscribe([roomURL, "/users/" + me.id], ({ id, type, data }) => {
    if (type === "typing") setTyping(JSON.parse(data), true);
    else showMessage(id, JSON.parse(data));
  }, { after: response, onGap: enter });
  hub.presence(roomURL, showPeople);
}

hub.addEventListener("statechange", () => $("status").textContent = $("status").className = hub.state === "open" ? "live" : hub.state);
$("recipient").onclick = () => writeTo(undefined);
$("text").oninput = () => {
  if (recipient || Date.now() - saidTypingAt < 2000) return; // the room need not know of a private message
  saidTypingAt = Date.now();
  fetch(roomURL + "/typing", { method: "POST" }).catch(() => {});
};
$("compose").onsubmit = async event => {
  event.preventDefault();
  const text = $("text").value;
  $("text").value = "";
  const body = new URLSearchParams({ text, to: recipient?.id ?? "" });
  const response = await fetch(roomURL, { method: "POST", body }).catch(() => undefined);
  $("problem").textContent = response?.ok ? "" : "Your message was not sent.";
  if (!response?.ok) $("text").value = text + $("text").value;
};
enter();
