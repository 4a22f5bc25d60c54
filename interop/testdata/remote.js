// Evaluates what the test asks, and posts the value back. The page's fragment says where to.
const control = location.hash.slice(1);
for (let answer = ""; ;) {
  const reply = await fetch(control, { method: "POST", body: answer });
  if (!reply.ok) break;
  const expression = await reply.text();
  try {
    answer = String(await (0, eval)(expression));
  } catch (error) {
    answer = "threw " + error;
  }
}
// The test has ended, and so must its streams.
dispatchEvent(new Event("pagehide"));
stop();
if (window === top) close();
