import re
from pathlib import Path

import yaml

from vasopipe.config import Config

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path: path.read_text("utf-8") for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


def test_every_config_key_is_documented():
    text = " ".join(PAGES.values())
    keys = [
        (section, key)
        for section, value in Config().effective().items()
        for key in (value if isinstance(value, dict) else [section])
    ]
    assert [key for key in keys if not re.search(rf"[`. ]{key[1]}[`:]", text)] == []


def test_the_example_config_is_valid():
    example = re.search(r"```yaml\n(.*?)```", PAGES[ROOT / "docs/config.md"], re.DOTALL)[1]
    assert Config(**yaml.safe_load(example)).layers.n_layers == 8


def test_links_lead_somewhere():
    def anchors(path):
        headings = re.findall(r"^#+ (.*)", PAGES.get(path, ""), re.MULTILINE)
        return {"", *(re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings)}

    broken = []
    for page, text in PAGES.items():
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / name).resolve() if name else page
            if not target.exists() or anchor not in anchors(target):
                broken.append(f"{page.name}: {name}#{anchor}")
    assert broken == []
