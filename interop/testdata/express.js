// Serves one note with express-prep, and prints its address.
import express from "express";
import acceptEvents from "express-accept-events";
import prep from "express-prep";
import eventID from "express-prep/event-id";

const app = express();
app.use(acceptEvents, eventID, prep);

app.get("/note", (request, response) => {
  const [, params] = request.acceptEvents.find(([protocol]) => protocol === "prep");
  const failure = response.events.prep.configure({}) ||
    response.events.prep.send({ body: "Buy milk", headers: { "content-type": "text/plain" }, params });
  if (failure) response.status(500).json(failure);
});

app.all("/note", express.text(), (request, response) => {
  const deleted = request.method === "DELETE";
  response.setHeader("Event-ID", response.setEventID());
  response.status(204).end();
  response.events.prep.trigger({
    generateNotification: () => response.events.prep.defaultNotification({ delta: deleted ? undefined : request.body }),
    lastEvent: deleted,
  });
});

const server = app.listen(0, "127.0.0.1", () => console.log(`http://127.0.0.1:${server.address().port}`));
