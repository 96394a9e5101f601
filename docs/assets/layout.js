// What site.css cannot work out by itself: how far a line of code is indented, and how much room a
// table has.
function markIndentation(line) {
  line.style.setProperty("--indent", line.textContent.match(/^ */)[0].length);
}

// A cell that holds a sentence would otherwise shrink to the width of its longest word.
function markProse(cell) {
  cell.classList.toggle("prose", cell.textContent.length > 60);
}

// The first column is pinned only where every other column fits beside it.
function markTable(box) {
  const table = box.querySelector("table");
  const [first, ...others] = [...table.rows[0].cells].map((cell) => cell.offsetWidth);
  const isWide = table.offsetWidth > box.offsetWidth;
  box.classList.toggle("wide", isWide);
  box.classList.toggle("pinned", isWide && first + Math.max(...others) < box.clientWidth);
}

document$.subscribe(() => {
  document.querySelectorAll('.highlight code > span[id^="__span"]').forEach(markIndentation);
  document.querySelectorAll("article td").forEach(markProse);
  const observer = new ResizeObserver((changes) => changes.forEach((own) => markTable(own.target)));
  document.querySelectorAll(".md-typeset__scrollwrap").forEach((box) => observer.observe(box));
});
