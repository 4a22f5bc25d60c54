// Makes changes to a note, and follows them with prep-fetch across resumes.
import assert from "node:assert";
import prepFetch from "prep-fetch";

const [url, total] = [process.argv[2], Number(process.argv[3])];
let seen = 0, responses = 0, last, deleted = false, writing;

async function write() {
  for (let i = 0; i < total; i++) await fetch(url, { method: "PUT", body: `${i} é\r\n--line` });
  await fetch(url, { method: "PUT", body: "last" });
}

while (!deleted) {
  const headers = { "Accept-Events": '"prep"; accept=("message/rfc822"; delta="text/plain")' };
  if (last) headers["Last-Event-ID"] = last;
  const response = prepFetch(await fetch(url, { headers }));
  responses++;
  assert.equal(await (await response.getRepresentation()).text(), last ? "" : "Buy milk");
  writing ??= write();
  for await (const notification of await response.getNotifications()) {
    const message = await notification.message();
    const body = await message.text();
    if (!message.headers.has("Event-ID")) continue; // a heartbeat
    last = message.headers.get("Event-ID");
    if (message.headers.get("Method") === "DELETE") deleted = true;
    else if (body === "last") await fetch(url, { method: "DELETE" });
    else assert.equal(body, `${seen++} é\r\n--line`);
  }
}
await writing;
console.log(`${seen} notifications in ${responses} responses`);
