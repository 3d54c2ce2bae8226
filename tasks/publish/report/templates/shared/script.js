// Searches and sorts lists, opens the metric that a link names, and shows the values in time charts.
for (const root of document.querySelectorAll(".liftsift:not([data-ready])")) {
  root.dataset.ready = "";
  // In a notebook, the address and the history belong to the notebook.
  const isPage = root.parentElement?.matches("[data-page]");

  root.querySelectorAll("[data-list]").forEach((list, number) => {
    const searchable = [...list.querySelectorAll("[data-name]")];
    const items = searchable.filter((item) => item.dataset.keys);
    const buttons = [...list.querySelectorAll("[data-sort]")];
    const search = list.querySelector("input");
    for (const control of list.querySelectorAll("[data-scripted]")) control.hidden = false;

    const filter = () => {
      const words = search.value.toLowerCase().split(/\s+/);
      for (const item of searchable) {
        const text = `${item.dataset.name} ${item.firstElementChild.textContent}`.toLowerCase();
        item.hidden = !words.every((word) => text.includes(word));
      }
      const all = searchable.length, hidden = searchable.filter((item) => item.hidden).length;
      list.querySelector("[role=status]").textContent = search.value ? `${all - hidden} of ${all}` : "";
      list.querySelector("[data-search-note]").textContent = hidden ? `A search for “${search.value}” hides ${hidden} of ${all} rows.` : "";
    };
    search?.addEventListener("input", () => {
      filter();
      if (isPage) history.replaceState({ ...history.state, [number]: search.value }, "");
    });
    if (search && isPage && history.state?.[number]) {
      search.value = history.state[number];
      filter();
    }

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
  });

  // A large report stores its later metrics' details compressed, as size_limit.py describes.
  const decompress = async (text) => {
    const bytes = Uint8Array.from(atob(text), (char) => char.charCodeAt(0));
    return (await new Response(new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"))).text()).split("\n");
  };
  const unpack = (row) => {
    const body = row.querySelector(":scope > [data-compressed]");
    if (!body) return;
    return (body.unpacked ??= (async () => {
      const lines = await decompress(row.parentElement.dataset.sharedLines);
      const [indexes, numbers] = (await decompress(body.dataset.compressed)).map((list) => list.split(" "));
      body.innerHTML = indexes.map((index) => lines[index]).join("\n").replaceAll("0", () => numbers.shift());
    })());
  };
  root.addEventListener("toggle", ({ target }) => unpack(target), true);

  // Follows #metric=NAME&variant=NAME, or a metric's bare name.
  const follow = async (hash) => {
    const query = new URLSearchParams(hash.slice(1)), rows = [...root.querySelectorAll("details.metric")];
    const bare = query.keys().next().value, name = query.get("metric") ?? (document.getElementById(bare) ? null : bare);
    const row = rows.find((row) => row.dataset.name === name) ?? rows.find((row) => row.id === bare || `metric-${row.dataset.name}` === name);
    if (!row) return;
    Object.assign(row, { hidden: false, open: true });
    await unpack(row);
    const variant = [...row.querySelectorAll("[data-variant]")].find((part) => part.dataset.variant === query.get("variant"));
    (variant ?? row).scrollIntoView();
  };
  root.addEventListener("click", ({ target }) => target.matches("a[href^='#']") && follow(target.hash));
  if (isPage) {
    addEventListener("hashchange", () => follow(location.hash));
    follow(location.hash);
  }

  const tooltip = Object.assign(document.createElement("output"), { className: "tooltip" });
  const showValues = ({ target, clientX }) => {
    const plot = target.closest("[data-tooltips]");
    if (!plot) return tooltip.remove();
    const box = plot.getBoundingClientRect(), x = (100 * (clientX - box.left)) / box.width;
    const distance = (line) => Math.abs(parseFloat(line) - x);
    const line = plot.dataset.tooltips.split("\n").reduce((best, line) => (distance(line) < distance(best) ? line : best));
    tooltip.replaceChildren(Object.assign(document.createElement("span"), { textContent: line.slice(line.indexOf(" ") + 1) }));
    plot.after(tooltip);
    const top = box.top - plot.parentElement.getBoundingClientRect().top;
    tooltip.style.cssText = `--x: ${parseFloat(line)}%; top: ${top}px; width: ${box.width}px; height: ${box.height}px`;
  };
  for (const type of ["pointermove", "pointerdown"]) root.addEventListener(type, showValues);
}
