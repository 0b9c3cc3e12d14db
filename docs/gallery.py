"""Run examples, and write gallery.md with their pictures: python docs/gallery.py [NAME ...]"""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
EXAMPLES = DOCS.with_name("examples")
NAMES = """morph shapes-2d solids gaussians-2d gaussians-3d shapes-3d cylinder sphere torus creature periodic distance
growth network maze obstacle max-density mobility running-cost paper-method""".split()
INTRODUCTION = """# Gallery

`fenicsbary example NAME` prints the config of each. `docs/gallery.py` draws this page.

Each row follows one input through time. The paths share a colour scale, and the barycenter has its own.
"""


def draw(name: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "fenicsbary", EXAMPLES / f"{name}.toml", "--output", folder], check=True)
        store(name, Path(folder))


def store(name: str, results: Path) -> None:
    picture = Image.open(results / "overview.png").convert("RGB")
    picture.thumbnail((1100, 1100))
    picture.save(DOCS / f"pictures/{name}.webp", quality=88)


def page() -> str:
    text = INTRODUCTION
    for name in NAMES:
        about = (EXAMPLES / f"{name}.toml").read_text("utf-8").splitlines()[0].removeprefix("# ")
        text += f"\n## {name}\n\n{about.replace('<', '&lt;')}\n\n![The result of {name}](pictures/{name}.webp)\n"
    return text


if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        draw(name)
    (DOCS / "gallery.md").write_text(page(), "utf-8")
