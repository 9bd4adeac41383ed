"""Opening a page in headless Chromium."""

import html
import json
import os
import re
import shutil

import pytest

from tests import support

# The report's own policy allows no script, so a page around it does the looking.
FRAME = """<!DOCTYPE html><pre id="seen"></pre>
<iframe src="PAGE" width="400" height="800" onload="
  const page = this.contentDocument, all = name => [...page.querySelectorAll(name)];
  document.getElementById('seen').textContent = JSON.stringify({
    title: page.title,
    text: page.body.innerText,
    tags: [...new Set(all('*').map(node => node.localName))],
    images: Object.fromEntries(all('img').map(i => [i.closest('section').id, i.naturalWidth])),
    outside: all('[src], [href]').map(n => n.getAttribute('src') ?? n.getAttribute('href'))
      .filter(to => !to.startsWith('data:') && !page.getElementById(to.slice(1))),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    rows: all('.scroll tbody tr').length,
  })"></iframe>"""
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
)


@pytest.fixture
def browse(tmp_path_factory):
    """What Chromium shows of a page that is moved away from its figures, on a phone's width."""
    names = ("chromium", "chromium-browser", "google-chrome")
    browser = next(filter(None, map(shutil.which, names)), None)
    assert browser, "These tests need Chromium on the PATH: apt-get install chromium"

    def look(page):
        folder = tmp_path_factory.mktemp("browser")
        shutil.copy(page, folder / "page.html")
        (folder / "frame.html").write_text(FRAME.replace("PAGE", "page.html"))
        as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
        profile, address = f"--user-data-dir={folder / 'profile'}", (folder / "frame.html").as_uri()
        done = support.finish(support.spawn([browser, *FLAGS.split(), *as_root, profile, address]))
        seen = re.search('<pre id="seen">(.+?)</pre>', done.stdout, re.DOTALL)
        assert seen, done.stderr
        return json.loads(html.unescape(seen[1]))

    return look
