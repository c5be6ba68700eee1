// Lets the reader search a table, and sort it by the ranks that its cells carry.
for (const box of document.querySelectorAll(".live")) {
  const search = box.querySelector("input");
  const body = box.querySelector("tbody");
  const rows = [...body.rows];
  const heads = [...box.querySelectorAll("th")];

  const showMatches = () => {
    const words = search.value.toLowerCase().split(" ");
    for (const row of rows) {
      const text = [...row.cells].map(cell => cell.textContent).join(" ").toLowerCase();
      row.hidden = !words.every(word => text.includes(word));
    }
    const shown = rows.filter(row => !row.hidden);
    box.querySelector("output").textContent = `${shown.length} of ${rows.length}`;
  };

  const sortBy = (head, column) => {
    const ascending = head.getAttribute("aria-sort") !== "ascending";
    heads.forEach(other => other.removeAttribute("aria-sort"));
    head.setAttribute("aria-sort", ascending ? "ascending" : "descending");
    const rank = row => row.cells[column].dataset.rank;
    const ranked = rows.filter(row => rank(row) !== "");
    const missing = rows.filter(row => rank(row) === "");
    ranked.sort((a, b) => (ascending ? rank(a) - rank(b) : rank(b) - rank(a)));
    // The new order is kept, so that it breaks the ties of the next sort.
    ranked.concat(missing).forEach((row, place) => {
      rows[place] = row;
      body.append(row);
    });
  };

  search.addEventListener("input", showMatches);
  heads.forEach((head, column) => head.querySelector("button").addEventListener("click", () => sortBy(head, column)));
  showMatches();
}
