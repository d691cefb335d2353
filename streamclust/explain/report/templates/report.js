// Sorts and filters what the page already holds. It writes no markup.
"use strict";
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const tools = document.getElementById("tools");
const cards = new Map(all(".segment").map((card) => [card.dataset.segment, card]));

function filter() {
  const words = tools.elements.find.value.toLowerCase().split(/\s+/).filter(Boolean);
  const trusted = tools.elements.stable?.checked;
  const shown = new Set();
  for (const [number, card] of cards) {
    const text = all("bdi, .number", card).map((each) => each.textContent).join(" ").toLowerCase();
    if (words.every((word) => text.includes(word)) && (!trusted || card.querySelector(".stable"))) {
      shown.add(number);
    }
  }
  for (const each of all("[data-segment]")) each.hidden = !shown.has(each.dataset.segment);
  document.getElementById("shown").textContent =
    shown.size < cards.size ? `Showing ${shown.size} of ${cards.size} segments.` : "";
}

function arrange() {
  const order = tools.elements.order.value.split(" ");
  document.querySelector(".segments").append(...order.map((number) => cards.get(number)));
}

function sortBy(heading) {
  const table = heading.closest("table");
  const falling = heading.getAttribute("aria-sort") !== "descending";
  const value = (row) => row.cells[heading.cellIndex].dataset.value;
  const rows = [...table.tBodies[0].rows].sort((a, b) =>
    value(a) && value(b) ? (value(b) - value(a)) * (falling ? 1 : -1) : !value(a) - !value(b));
  table.tBodies[0].append(...rows);
  for (const each of all("th", table)) each.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", falling ? "descending" : "ascending");
}

for (const heading of all("th[data-sorts]")) {
  const button = document.createElement("button");
  button.append(...heading.childNodes);
  button.addEventListener("click", () => sortBy(heading));
  heading.append(button);
}
if (tools) {
  tools.hidden = false;
  tools.addEventListener("input", filter);
  tools.addEventListener("submit", (event) => event.preventDefault());
  tools.elements.order.addEventListener("change", arrange);
}
