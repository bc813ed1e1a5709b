// Sorting and filtering. Without scripts, a table stands whole and in its own order.
const collator = new Intl.Collator(undefined, { numeric: true });

for (const table of document.querySelectorAll(".sortable table")) {
  const body = table.tBodies[0];
  const rows = [...body.rows];
  const headings = [...table.tHead.rows[0].cells];

  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    button.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const isNumber = heading.classList.contains("number");
      const keyed = rows.map((row) => {
        const cell = row.cells[column];
        return { row, key: isNumber ? cell.dataset.value : cell.textContent };
      });
      const compare = isNumber ? (one, other) => one - other : collator.compare;
      // Empty cells come last either way.
      keyed.sort((a, b) => !a.key - !b.key || (a.key ? sign * compare(a.key, b.key) : 0));
      body.replaceChildren();
      keyed.forEach(({ row }) => body.append(row));
    });
  });

  const label = document.createElement("label");
  const input = document.createElement("input");
  const count = document.createElement("output");
  const texts = rows.map((row) => [...row.cells].map((cell) => cell.textContent).join("\n").toLowerCase());
  label.className = "filter";
  input.type = "search";
  input.placeholder = "any words";
  label.append("Show rows with", input, count);
  table.caption.append(label);
  input.addEventListener("input", () => {
    const words = input.value.toLowerCase().split(/\s+/);
    rows.forEach((row, at) => (row.hidden = !words.every((word) => texts[at].includes(word))));
    count.value = `${rows.filter((row) => !row.hidden).length} of ${rows.length}`;
  });
}
