"""Lists the crate's public API from rustdoc's pages, and compares it with api/rust.txt.

Run it after `cargo doc`. With --write it replaces that file.
"""

import difflib
import html
import os
import re
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
LISTING = ROOT / "api" / "rust.txt"
PAGES = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "doc" / "pcmflow"
DECLARATION = re.compile(r'<pre class="rust item-decl">(.*?)</pre>', re.DOTALL)
HEADER = re.compile(r'<h([34]) class="code-header">(.*?)</h\1>', re.DOTALL)
# The other automatic traits depend on the compiler, or follow from private fields that promise nothing.
PROMISED = re.compile(r"impl(<.*?>)? (Send|Sync|Unpin) for")


def text(markup: str) -> str:
    plain = html.unescape(re.sub(r"<summary.*?</summary>|<[^>]*>", "", markup.replace('<div class="where">', " ")))
    plain = " ".join(plain.replace("ⓘ", "").replace("]", "] ").split()).replace("] ", "]")
    return re.sub(r",? \)", ")", plain.replace("( ", "(")).replace("]pub", "] pub").rstrip(", ")


def describe(page: str) -> list[str]:
    """An item's declaration, its own methods, and the traits that it implements."""
    declaration = DECLARATION.search(page)
    if not declaration:
        return []
    page = page.split('id="blanket-implementations"')[0]
    if text(declaration[1]).startswith("pub type"):
        return [text(declaration[1])]
    own, _, automatic = page.partition('id="synthetic-implementations"')
    groups: list[list[str]] = []
    for level, markup in HEADER.findall(own):
        line = text(markup)
        if level == "3" and line.startswith("impl") and "StructuralPartialEq" not in line:
            groups.append([line])
        elif groups and line.startswith(("pub ", "type ")):
            groups[-1].append(f"{groups[-1][0]} {{ {line} }}")
    members = {line for group in groups for line in group[1:] or group}
    traits = {text(markup) for _, markup in HEADER.findall(automatic) if PROMISED.match(text(markup))}
    return [text(declaration[1]), *(f"    {line}" for line in sorted(members) + sorted(traits))]


def main() -> int:
    names = re.findall(r'<li><a href="([^"]+)"', (PAGES / "all.html").read_text().split("<main>")[1])
    names.sort(key=lambda name: name.split(".")[1])
    lines = [line for name in names for line in describe((PAGES / name).read_text())]
    if sys.argv[1:] == ["--write"]:
        LISTING.write_text("\n".join(lines) + "\n")
    changes = list(difflib.unified_diff(LISTING.read_text().splitlines(), lines, "listed", "built", lineterm="", n=0))
    if changes:
        print(*changes, "The public API has changed. Additions are recorded with `make api`.", sep="\n")
    return int(bool(changes))


if __name__ == "__main__":
    sys.exit(main())
