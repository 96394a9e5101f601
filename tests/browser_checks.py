"""What a reader must be able to do on the built site. `test_pages.py` serves it to these checks."""

import re

DESKTOP = {"width": 1280, "height": 900}
PHONE = {"width": 390, "height": 800}
FIRST_HITS = {
    "action mask": "objectives.html#action-masks",
    "planners.solve": "api.html#planners.solve",
    "dp.load": "api.html#decpomdp_envs.load",
    "large team": "teams.html",
    "FSC": "controllers.html",
    "finite-state controller": "controllers.html",
    "Dec-POMDP": "glossary.html",
    "infinite horizon": "planning.html#infinite-horizons",
    "CVaR": "planning.html#the-whole-distribution",
    "PettingZoo": "environments.html",
    "maintenance": "tutorials/maintenance.html",
    "time_limit": "planning.html",
    "neural network": "learning.html",
}
EARLY_HITS = {  # among the first three pages
    "infinite": "planning.html#infinite-horizons",
    "--time-limit": "cli.html",
    "--seed": "cli.html",
    "constraints": "objectives.html",
}
# What a reader has, in the words of the home page's table, and the worked example for that.
ROUTES = {
    "trained neural network": "tutorials/marl.html",
    "machines": "tutorials/maintenance.html",
}

# Whether both ends of an element are on the screen, with nothing on top of them.
IS_IN_VIEW = """element => {
    const {left, right, top, bottom} = element.getBoundingClientRect();
    return [left + 2, right - 2].every(
        x => element.contains(document.elementFromPoint(x, (top + bottom) / 2)));
}"""
# The cells that a reader cannot bring into view by scrolling the page itself up and down.
HIDDEN_CELLS = f"""() => {{
    document.querySelectorAll("details").forEach(details => details.open = true);
    const cells = [...document.querySelectorAll("article td")].filter(cell => cell.textContent);
    return cells.filter(cell => {{
        const {{top, bottom}} = cell.getBoundingClientRect();
        scrollBy(0, (top + bottom - innerHeight) / 2);
        return !({IS_IN_VIEW})(cell);
    }}).map(cell => cell.textContent.slice(0, 60));
}}"""
# The tables whose last row is shown without its headings, whether above it or in its own cells.
LOST_HEADINGS = f"""() => [...document.querySelectorAll("article table")].filter(table => {{
    const headings = table.rows[0].cells;
    const cells = [...table.rows[table.rows.length - 1].cells];
    cells[0].scrollIntoView({{block: "end"}});
    const isLabelled = (cell, column) =>
        getComputedStyle(cell, "::before").content != "none"
        && cell.dataset.heading == headings[column].textContent;
    return !cells.every(isLabelled) && !({IS_IN_VIEW})(headings[0]);
}}).map(table => table.rows[0].textContent)"""
# For each line of code that wraps: how far its later parts begin to the right of its first word.
HANGS = """() => [...document.querySelectorAll("article code > span[id]")].flatMap(line => {
    const words = [...line.children].filter(word => word.textContent.trim());
    const boxes = words.flatMap(word => [...word.getClientRects()]);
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
CUT_OFF = """selector => [...document.querySelectorAll(selector)]
    .filter(box => box.scrollWidth > box.clientWidth + 1).map(box => box.innerText.slice(0, 60))"""
PICTURE_WIDTHS = "() => [...document.querySelectorAll('article img')].map(img => img.naturalWidth)"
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
    return found().map(hit => [...hit.querySelectorAll("a")].map(link => link.href));
}"""
# The first link in the first row of a table that has these words.
FIRST_ROUTE = """words => [...document.querySelectorAll("article tr")]
    .find(row => row.cells[0].textContent.toLowerCase().includes(words)).querySelector("a").href"""
SECTIONS = "() => [...document.querySelectorAll('article :is(h2, h3)')].map(heading => heading.id)"
# How far the linked heading is below the site's header, and whether the page can scroll no further.
LANDING = """() => [
    document.querySelector(":target").getBoundingClientRect().top
        - document.querySelector(".md-header").getBoundingClientRect().bottom,
    scrollY + innerHeight >= document.documentElement.scrollHeight - 1,
]"""
TWO_FRAMES = "() => new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"


def check_site(page, address, names):
    """Run the checks on a page of Playwright's or a `FirefoxPage`."""
    check_search(page, address)
    check_routes(page, address)
    for name in names:
        check_page(page, address, name)
    check_long_tables_and_lines(page, address)


def check_phone(phone, address):
    """Run the checks that need an emulated phone, since a narrow window passes them anyway."""
    for name in ("results.html", "applications.html", "benchmarks/fatigue.html"):
        phone.goto(f"{address}/{name}")
        assert phone.evaluate(HIDDEN_CELLS) == [], name
        check_links_land_on_their_headings(phone, address, name)


def check_search(page, address):
    page.set_viewport_size(DESKTOP)
    page.goto(f"{address}/index.html")
    for query, wanted in FIRST_HITS.items():
        links = search(page, query)[0]
        assert links[1 if "#" in wanted else 0] == f"{address}/{wanted}", (query, links)
    for query, wanted in EARLY_HITS.items():
        links = [link for hit in search(page, query)[:3] for link in hit]
        assert any(wanted in link for link in links), (query, links)


def search(page, query):
    return [[re.sub(r"\?[^#]*", "", link) for link in hit] for hit in page.evaluate(SEARCH, query)]


def check_routes(page, address):
    page.goto(f"{address}/index.html")
    for words, wanted in ROUTES.items():
        assert page.evaluate(FIRST_ROUTE, words) == f"{address}/{wanted}", words


def check_page(page, address, name):
    """The pictures load, nothing is cut off on a desktop, and a phone shows every table cell."""
    page.set_viewport_size(DESKTOP)
    page.goto(f"{address}/{name}")
    widths = page.evaluate(PICTURE_WIDTHS)
    assert all(widths), name
    assert widths or not name.startswith(("benchmarks/", "index", "tutorials/first")), name
    assert page.evaluate(CUT_OFF, ".md-typeset__scrollwrap, .formula, .result code") == [], name
    assert page.evaluate("() => document.querySelectorAll('.stacked').length") == 0, name
    resize(page, PHONE)
    assert page.evaluate(CUT_OFF, ".md-typeset__scrollwrap") == [], name
    assert page.evaluate(HIDDEN_CELLS) == [], name


def check_long_tables_and_lines(page, address):
    page.goto(f"{address}/results.html")
    for size in (DESKTOP, PHONE):
        resize(page, size)
        assert page.evaluate(LOST_HEADINGS) == [], size
    page.goto(f"{address}/tutorials/own-problem.html")
    assert min(page.evaluate(HANGS)) > 0
    copied, code = page.evaluate(COPIED)
    assert copied.strip() == code.strip()
    page.goto(f"{address}/algorithm.html")
    assert page.evaluate(CUT_OFF, ".formula") == []


def check_links_land_on_their_headings(page, address, name):
    """On a phone, the tables above a heading change their height after the page has loaded."""
    page.goto(f"{address}/{name}")
    for section in page.evaluate(SECTIONS):
        page.goto(f"{address}/404.html")  # so that the link loads the page anew
        page.goto(f"{address}/{name}#{section}")
        page.evaluate(TWO_FRAMES)
        distance, is_at_the_end = page.evaluate(LANDING)
        assert 0 <= distance < (PHONE["height"] if is_at_the_end else 40), (name, section, distance)


def resize(page, size):
    """Change the size, and wait until the site's script has seen it."""
    page.set_viewport_size(size)
    page.evaluate(TWO_FRAMES)
