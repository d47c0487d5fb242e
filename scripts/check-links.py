#!/usr/bin/env python3
"""Checks the manual's links, both in the repository and in rustdoc's HTML: check-links.py DOC_FOLDER

A page links to another as `[text][keys.md#routes]`, and defines that label at its end. On docs.rs the
definition in src/guide/links.md comes first, and wins.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT: Path = Path(__file__).resolve().parent.parent
CODE_BLOCK: re.Pattern[str] = re.compile(r"^```.*?^```", re.DOTALL | re.MULTILINE)
MARKDOWN_LINK: re.Pattern[str] = re.compile(r"\]\(([^) ]+)\)|^\[[^\]]+\]: (\S+)", re.MULTILINE)


def markdown_anchors(page: Path) -> set[str]:
    headings: list[str] = re.findall(r"^#+ (.*)", CODE_BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def html_anchors(page: Path) -> set[str]:
    return set(re.findall(r' id="([^"]+)"', page.read_text()))


def is_broken(page: Path, link: str) -> bool:
    if "://" in link:
        return False
    path, _, anchor = link.partition("#")
    target: Path = page.parent / path if path else page
    if not target.exists():
        return True
    anchors = markdown_anchors if target.suffix == ".md" else html_anchors
    return bool(anchor) and anchor not in anchors(target)


def in_repository() -> Iterator[str]:
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        text: str = CODE_BLOCK.sub("", page.read_text())
        for inline, defined in MARKDOWN_LINK.findall(text):
            if is_broken(page, inline or defined):
                yield f"{page}: {inline or defined} leads nowhere"
        for label in re.findall(r"\]\[([^\]]+)\]", text):
            if f"\n[{label}]: " not in text:
                yield f"{page}: [{label}] is not defined"


def in_rustdoc(folder: Path) -> Iterator[str]:
    pages: list[Path] = list(folder.glob("tower_quota/guide/**/index.html"))
    if not pages:
        yield f"{folder} has no guide"
    for page in pages:
        article: str = page.read_text().partition('<div class="docblock">')[2]
        for link in re.findall(r' (?:href|src)="([^"]+)"', article):
            if is_broken(page, link):
                yield f"{page}: {link} leads nowhere"


def main() -> int:
    faults: list[str] = [*in_repository(), *in_rustdoc(Path(sys.argv[1]))]
    print("\n".join(faults) or "ok: links")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
