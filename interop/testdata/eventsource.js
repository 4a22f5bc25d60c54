// Prints every event, until one says "end".
import { EventSource } from "eventsource";

const events = new EventSource(process.argv[2]);
events.onmessage = ({ data }) => {
  console.log(data);
  if (data === "end") events.close();
};
