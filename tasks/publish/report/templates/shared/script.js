// Searches and sorts lists, and decompresses a metric's detail when it is opened in a large report.
for (const root of document.querySelectorAll(".liftsift:not([data-ready])")) {
  root.dataset.ready = "";
  for (const list of root.querySelectorAll("[data-list]")) {
    const items = [...list.querySelectorAll("[data-keys]")];
    const buttons = [...list.querySelectorAll("[data-sort]")];
    const search = list.querySelector("input");
    for (const control of list.querySelectorAll("[data-scripted]")) control.hidden = false;

    search?.addEventListener("input", () => {
      const words = search.value.toLowerCase().split(/\s+/);
      for (const item of items) {
        const text = `${item.dataset.name} ${item.firstElementChild.textContent}`.toLowerCase();
        item.hidden = !words.every((word) => text.includes(word));
      }
      const shown = items.filter((item) => !item.hidden).length;
      list.querySelector("[role=status]").textContent = search.value ? `${shown} of ${items.length}` : "";
    });

    // Clicks cycle through one order, the reverse order, and the original order.
    for (const button of buttons) {
      button.disabled = items.length < 2;
      button.addEventListener("click", () => {
        const clicks = (Number(button.dataset.clicks ?? 0) + 1) % 3;
        const direction = [0, 1, -1][clicks] * ("descending" in button.dataset ? -1 : 1);
        for (const other of buttons) {
          other.dataset.clicks = other === button ? clicks : 0;
          other.dataset.arrow = other === button ? ["▼", "", "▲"][direction + 1] : "";
          other.setAttribute("aria-pressed", other === button && clicks > 0);
        }
        const keys = new Map(items.map((item) => [item, JSON.parse(item.dataset.keys)[button.dataset.sort]]));
        const compare = (a, b) =>
          a === null || b === null ? (a === null) - (b === null)
          : direction * (typeof a === "string" ? a.localeCompare(b, undefined, { numeric: true }) : a - b);
        items[0].parentElement.append(...(direction ? [...items].sort((a, b) => compare(keys.get(a), keys.get(b))) : items));
      });
    }
  }

  root.addEventListener("toggle", async ({ target }) => {
    const body = target.querySelector(":scope > [data-compressed]");
    if (!body) return;
    const bytes = Uint8Array.from(atob(body.dataset.compressed), (char) => char.charCodeAt(0));
    delete body.dataset.compressed;
    body.innerHTML = await new Response(new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"))).text();
  }, true);

  root.addEventListener("click", ({ target }) => {
    const row = target.dataset.opens && root.querySelector(`#${target.dataset.opens}`);
    if (row) Object.assign(row, { hidden: false, open: true });
  });
}
