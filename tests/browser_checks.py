"""What a reader must be able to do on the built site. `test_pages.py` serves it to these checks."""

import re

DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 390, "height": 800}
FIRST_HITS = {
    "action mask": "objectives.html#action-masks",
    "planners.solve": "api.html#planners.solve",
    "dp.load": "api.html#decpomdp_envs.load",
    "large team": "teams.html",
    "FSC": "controllers.html",
    "finite-state controller": "controllers.html",
}
EARLY_HITS = {  # among the first three pages
    "infinite": "planning.html#infinite-horizons",
    "--time-limit": "cli.html",
    "--seed": "cli.html",
    "constraints": "objectives.html",
}

# Whether both ends of an element are on the screen, with nothing on top of them.
IS_IN_VIEW = """element => {
    const {left, right, top, bottom} = element.getBoundingClientRect();
    return [left + 2, right - 2].every(
        x => element.contains(document.elementFromPoint(x, (top + bottom) / 2)));
}"""
HIDDEN_CELLS = f"""() => {{
    document.querySelectorAll("details").forEach(own => own.open = true);
    const cells = [...document.querySelectorAll("article :is(td, th)")];
    return cells.filter(cell => cell.checkVisibility()).filter(cell => {{
        cell.scrollIntoView({{block: "center", inline: "end"}});
        return !({IS_IN_VIEW})(cell);
    }}).map(cell => cell.innerText.slice(0, 60));
}}"""
LOST_HEADINGS = f"""() => [...document.querySelectorAll("article table")].filter(table => {{
    const heading = table.rows[0].cells[0], last = table.rows[table.rows.length - 1].cells[0];
    last.scrollIntoView({{block: "end", inline: "start"}});
    return !({IS_IN_VIEW})(heading);
}}).map(table => table.rows[0].innerText)"""
# For each line of code that wraps: how far its later parts begin to the right of its first word.
HANGS = """() => [...document.querySelectorAll("article code > span[id]")].flatMap(line => {
    const words = [...line.children].filter(own => own.textContent.trim());
    const boxes = words.flatMap(own => [...own.getClientRects()]);
    const later = boxes.filter(box => box.top > boxes[0].top + 5);
    return later.length ? [Math.min(...later.map(box => box.left)) - boxes[0].left] : [];
})"""
# The text that the first copy button selects, and the text of its code.
COPIED = """() => {
    const button = document.querySelector("article [data-clipboard-target]");
    let copied;
    document.execCommand = () => copied = document.querySelector("body > textarea").value;
    button.click();
    const code = document.querySelector(button.dataset.clipboardTarget);
    return [copied, code.textContent];
}"""
KEEPS_FIRST_COLUMN = """() => [...document.querySelectorAll(".md-typeset__scrollwrap")]
    .filter(box => box.querySelector("td:nth-child(8)")).every(box => {
        box.scrollLeft = 1000;
        return box.querySelector("td").getBoundingClientRect().left >= 0;
    })"""
CUT_OFF = """selector => [...document.querySelectorAll(selector)]
    .filter(own => own.scrollWidth > own.clientWidth + 1).map(own => own.innerText.slice(0, 60))"""
PICTURE_WIDTHS = "() => [...document.querySelectorAll('article img')].map(own => own.naturalWidth)"
# For each page that is found, its own link and then those of its sections, the best first.
SEARCH = """async query => {
    const field = document.querySelector(".md-search__input");
    const found = () => [...document.querySelectorAll(".md-search-result__item")];
    for (const text of ["", query]) {
        field.focus();
        field.value = text;
        for (let tries = 0; tries < 600 && Boolean(found().length) != Boolean(text); tries++) {
            field.dispatchEvent(new KeyboardEvent("keyup"));
            await new Promise(done => setTimeout(done, 50));
        }
    }
    return found().map(own => [...own.querySelectorAll("a")].map(link => link.href));
}"""
TWO_FRAMES = "() => new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"


def check_site(page, address, names):
    """Every check, on a page of Playwright's or a `FirefoxPage`."""
    check_search(page, address)
    for name in names:
        check_page(page, address, name)
    check_long_tables_and_lines(page, address)


def check_search(page, address):
    page.set_viewport_size(DESKTOP)
    page.goto(f"{address}/index.html")
    for query, wanted in FIRST_HITS.items():
        links = search(page, query)[0]
        assert links[1 if "#" in wanted else 0] == f"{address}/{wanted}", (query, links)
    for query, wanted in EARLY_HITS.items():
        links = [link for own in search(page, query)[:3] for link in own]
        assert any(wanted in link for link in links), (query, links)


def search(page, query):
    return [[re.sub(r"\?[^#]*", "", link) for link in own] for own in page.evaluate(SEARCH, query)]


def check_page(page, address, name):
    """The pictures load, nothing is cut off on a desktop, and a phone can show every table cell."""
    page.set_viewport_size(DESKTOP)
    page.goto(f"{address}/{name}")
    widths = page.evaluate(PICTURE_WIDTHS)
    assert all(widths), name
    assert widths or not name.startswith(("benchmarks/", "index", "tutorials/first")), name
    assert page.evaluate(CUT_OFF, ".md-typeset__scrollwrap, .formula") == [], name
    resize(page, PHONE)
    assert page.evaluate(HIDDEN_CELLS) == [], name


def check_long_tables_and_lines(page, address):
    page.goto(f"{address}/results.html")
    for size in (DESKTOP, PHONE):
        resize(page, size)
        assert page.evaluate(LOST_HEADINGS) == [], size
    assert page.evaluate(KEEPS_FIRST_COLUMN)
    page.goto(f"{address}/tutorials/own-problem.html")
    assert min(page.evaluate(HANGS)) > 0
    copied, code = page.evaluate(COPIED)
    assert copied.strip() == code.strip()
    page.goto(f"{address}/algorithm.html")
    assert page.evaluate(CUT_OFF, ".formula") == []


def resize(page, size):
    """Change the size, and wait until the site's script has seen it."""
    page.set_viewport_size(size)
    page.evaluate(TWO_FRAMES)
