// In a page: fetches a resource, follows it with prep-fetch, and fetches it again meanwhile.
import prepFetch from "/prep-fetch.js";

export async function follow(url) {
  const seen = [await (await fetch(url)).text()];
  const stream = prepFetch(await fetch(url, { headers: { "Accept-Events": '"prep"' } }));
  seen.push(await (await stream.getRepresentation()).text());
  seen.push(await (await fetch(url)).text());
  await fetch(url, { method: "PUT" });
  for await (const notification of await stream.getNotifications()) {
    const message = await notification.message();
    return [...seen, message.headers.get("Method")];
  }
}
