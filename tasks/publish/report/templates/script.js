// Search and sorting for a list, and unpacking of the details that a large report holds compressed.
for (const root of document.querySelectorAll(".liftsift:not([data-ready])")) {
  root.dataset.ready = "";
  for (const list of root.querySelectorAll("[data-list]")) {
    const items = [...list.querySelectorAll("[data-keys]")];
    const buttons = [...list.querySelectorAll("[data-sort]")];
    const search = list.querySelector("input");
    for (const each of list.querySelectorAll("[data-scripted]")) each.hidden = false;

    search?.addEventListener("input", () => {
      const words = search.value.toLowerCase().split(/\s+/);
      for (const item of items) {
        const text = `${item.dataset.name} ${item.firstElementChild.textContent}`.toLowerCase();
        item.hidden = !words.every((word) => text.includes(word));
      }
      const shown = items.filter((item) => !item.hidden).length;
      list.querySelector("[role=status]").textContent = search.value ? `${shown} of ${items.length}` : "";
    });

    // A button sorts one way, then the other, then not at all.
    for (const button of buttons) {
      button.disabled = items.length < 2;
      button.addEventListener("click", () => {
        const turn = (Number(button.dataset.turn ?? 0) + 1) % 3;
        const sign = [0, 1, -1][turn] * ("falling" in button.dataset ? -1 : 1);
        for (const each of buttons) {
          each.dataset.turn = each === button ? turn : 0;
          each.dataset.arrow = each === button ? ["▼", "", "▲"][sign + 1] : "";
          each.setAttribute("aria-pressed", each === button && turn > 0);
        }
        const keys = new Map(items.map((item) => [item, JSON.parse(item.dataset.keys)[button.dataset.sort]]));
        const order = (a, b) =>
          a === null || b === null ? (a === null) - (b === null)
          : sign * (typeof a === "string" ? a.localeCompare(b, undefined, { numeric: true }) : a - b);
        items[0].parentElement.append(...(sign ? [...items].sort((a, b) => order(keys.get(a), keys.get(b))) : items));
      });
    }
  }

  root.addEventListener("toggle", async ({ target }) => {
    const body = target.querySelector(":scope > [data-packed]");
    if (!body) return;
    const bytes = Uint8Array.from(atob(body.dataset.packed), (char) => char.charCodeAt(0));
    delete body.dataset.packed;
    body.innerHTML = await new Response(new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"))).text();
  }, true);

  root.addEventListener("click", ({ target }) => {
    const row = target.dataset.opens && root.querySelector(`#${target.dataset.opens}`);
    if (row) Object.assign(row, { hidden: false, open: true });
  });
}
