"""Opening a page in headless Chromium, to see what a reader would."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

# Runs in a page beside the report, which it opens in frames as wide as a desktop and a phone.
_PROBE = """<!doctype html><meta charset="utf-8">
<iframe src="{url}" width="1200" height="800"></iframe>
<iframe src="{url}" width="400" height="800"></iframe>
<pre id="seen"></pre>
<script>
onload = () => {{
  const [wide, narrow] = [frames[0].document, frames[1].document];
  const all = selector => [...wide.querySelectorAll(selector)];
  const used = [];
  for (const viewer of all(".viewer").slice(0, 1)) {{
    const state = () => [...viewer.querySelectorAll(".plane")].map(each => {{
      const style = getComputedStyle(each);
      return [style.display, style.backgroundPositionY, each.offsetWidth].join();
    }}).join();
    for (const control of viewer.querySelectorAll("select, input")) {{
      const before = state();
      if (control.type == "checkbox") control.checked = false;
      else if (control.type == "range") control.value = control.value == 0 ? 1 : 0;
      else control.selectedIndex = control.length - 1;
      control.dispatchEvent(new Event("input", {{bubbles: true}}));
      used.push(state() != before);
    }}
  }}
  seen.textContent = JSON.stringify({{
    controls_work: used,
    first_profile: all("img[alt*='by depth']")[0]?.getBoundingClientRect().top,
    height: wide.documentElement.scrollHeight,
    columns: all("th").map(each => each.textContent),
    headings: all("h2").map(each => each.innerText),
    text: wide.body.innerText,
    images: all("img").map(each => ({{
      alt: each.alt,
      width: each.naturalWidth,
      stretch: each.width / each.height / (each.naturalWidth / each.naturalHeight),
    }})),
    addresses: all("[src], link[href]").map(each => (each.src || each.href).slice(0, 40)),
    dead_links: all("a[href^='#']").filter(a => !wide.getElementById(a.hash.slice(1))).length,
    overflow: [wide, narrow].map(
      page => page.documentElement.scrollWidth - page.documentElement.clientWidth),
  }});
}};
</script>"""


def look_at(page, folder):
    """What Chromium makes of a copy of `page` that lies alone in `folder`."""
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if browser is None:
        pytest.skip("Chromium is not on PATH (on Debian: apt-get install chromium)")
    shutil.copy(page, folder / "report.html")
    probe = folder / "probe.html"
    probe.write_text(_PROBE.format(url="report.html"))
    command = [
        browser,
        *("--headless", "--disable-gpu", "--no-first-run", "--allow-file-access-from-files"),
        *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
        *("--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"),
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
        f"--user-data-dir={folder / 'profile'}",
        *("--dump-dom", probe.as_uri()),
    ]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(html.unescape(re.search(r'id="seen">(.*?)</pre>', shown, re.S)[1]))
