"""Write the reference pages."""

from manual.reference import PAGES

for path, render_page in PAGES.items():
    path.write_text(render_page())
