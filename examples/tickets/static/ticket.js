// The ticket itself is a live region, and needs no script. This shows who is viewing it, and who is typing.
import { connect } from "/mercure.js";

const hub = connect({ shareTabs: true });
const [form, viewers, typing] = ["[data-ticket]", "#viewers", "#typing"].map(selector => document.querySelector(selector));
const topic = `/tickets/${form.dataset.ticket}`;
let typingTimer, announcedAt = 0;

hub.presence(topic, people => viewers.textContent = people.map(person => person.payload).sort().join(", "));

hub.subscribe(`${topic}/typing`, ({ data: name }) => {
  if (name === form.dataset.user) return;
  typing.textContent = `${name} is typing…`;
  clearTimeout(typingTimer);
  typingTimer = setTimeout(() => typing.textContent = "", 3000);
}, { onGap() {} });

form.addEventListener("input", () => {
  if (Date.now() - announcedAt < 2000) return;
  announcedAt = Date.now();
  navigator.sendBeacon(`${topic}/typing`);
});
