"""What the hidden code blocks of pages use to put generated content on the page."""

import base64
import html
from pathlib import Path


def figure(path: str, description: str) -> str:
    """Return HTML that shows an SVG file which a page's code has written."""
    data = base64.b64encode(Path(path).read_bytes()).decode()
    alt = html.escape(description)
    return f'<img class="figure" alt="{alt}" src="data:image/svg+xml;base64,{data}">'
