// What site.css cannot work out by itself: how far a line of code is indented, and whether a table
// fits the screen.
function markIndentation(line) {
  line.style.setProperty("--indent", line.textContent.match(/^ */)[0].length);
}

// Tell each cell its column's heading, and how long the longest text in that column is.
function describeCells(table) {
  const [headings, ...rows] = table.rows;
  [...headings.cells].forEach((heading, column) => {
    const cells = rows.map((row) => row.cells[column]);
    const longest = Math.max(...cells.map((cell) => cell.textContent.length));
    for (const cell of cells) {
      cell.dataset.heading = heading.textContent;
      cell.classList.toggle("phrase", longest > 10);
      cell.classList.toggle("sentence", longest > 26);
      cell.classList.toggle("prose", cell.textContent.length > 60);
    }
  });
}

// Scrolling sideways would hide columns, and the cells that say which row is which. So a table that
// is too wide shows each row as a card instead.
function stackIfTooWide(box) {
  box.classList.remove("stacked");
  box.classList.toggle("stacked", box.querySelector("table").offsetWidth > box.offsetWidth);
}

function fitTables() {
  document.querySelectorAll(".md-typeset__scrollwrap").forEach(stackIfTooWide);
}

// The browser has scrolled to the linked heading before the tables above it got their final height.
// After a reload or a step back, it restores the reader's own position instead.
function returnToLinkedHeading() {
  const [visit] = performance.getEntriesByType("navigation");
  if (visit?.type !== "navigate") return;
  document.getElementById(decodeURIComponent(location.hash.slice(1)))?.scrollIntoView();
}

document$.subscribe(() => {
  document.querySelectorAll('.highlight code > span[id^="__span"]').forEach(markIndentation);
  document.querySelectorAll(".md-typeset__scrollwrap table").forEach(describeCells);
  fitTables();
  returnToLinkedHeading();
});

// A phone also reports a resize when its address bar slides away, which leaves the width as it was.
let fittedWidth = innerWidth;
addEventListener("resize", () => {
  if (innerWidth !== fittedWidth) fitTables();
  fittedWidth = innerWidth;
});
