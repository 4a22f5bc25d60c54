// Tells the test what a page shows, and does what the test answers. It needs no eval, so it
// runs under a strict Content-Security-Policy.
if (!window.reporting) {
  window.reporting = true;
  const control = new URL(import.meta.url).searchParams.get("to");
  const problems = [];
  addEventListener("error", event => problems.push(event.message));
  addEventListener("securitypolicyviolation", event => problems.push(`${event.sourceFile} violates ${event.violatedDirective}`));
  const texts = selector => [...document.querySelectorAll(selector)].map(element => element.textContent).join();
  for (;;) {
    const shown = {
      title: texts("h1"),
      rows: texts("#rows li"),
      widgets: texts("output"),
      state: document.querySelector("mercure-source")?.getAttribute("state") ?? "",
      typed: document.querySelector("input")?.value ?? "",
      problems: problems.join(),
    };
    const command = await fetch(control, { method: "POST", body: JSON.stringify(shown) }).then(reply => reply.text(), () => "");
    if (command === "leave") document.querySelector("a").click();
    if (command === "back") history.back();
    if (command === "type") document.querySelector("input").value = "unsent";
    await new Promise(done => setTimeout(done, 30));
  }
}
