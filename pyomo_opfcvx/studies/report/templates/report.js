"use strict";

const collator = new Intl.Collator("en", { numeric: true });

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const isNumber = heading.classList.contains("number");
  const entries = Array.from(body.rows, (row) => {
    const cell = row.cells[heading.cellIndex];
    return { row, key: isNumber ? cell.dataset.value : cell.textContent };
  });
  entries.sort(({ key: a }, { key: b }) => {
    if (a === "" || b === "") return (a === "") - (b === ""); // empty cells come last both ways
    return sign * (isNumber ? a - b : collator.compare(a, b));
  });
  body.replaceChildren(); // moving rows one by one out of a full table is quadratic
  for (const { row } of entries) body.append(row);
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

function filterRuns(query) {
  const words = query.toLowerCase().split(/\s+/);
  const rows = Array.from(document.getElementById("runs").tBodies[0].rows);
  for (const row of rows) {
    const cells = row.querySelectorAll("td:not(.number, .details)");
    const text = Array.from(cells, (cell) => cell.textContent).join(" ").toLowerCase();
    row.hidden = !words.every((word) => text.includes(word));
  }
  const count = rows.filter((row) => !row.hidden).length;
  document.getElementById("matching").textContent = query ? `${count} of ${rows.length}` : "";
}

for (const button of document.querySelectorAll("th button")) {
  button.parentNode.addEventListener("click", () => sortBy(button.parentNode));
}
document.getElementById("filter")?.addEventListener("input", (event) => {
  filterRuns(event.target.value);
});
