"""Make the pictures of simulation.md from that page's own code, with ten times its replicates."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
PICTURES = {"estimators": None, "methods": None, "variances": "variance", "classes": None}


def main():
    blocks = re.findall(
        r"```python\n(.*?)```", (DOCS / "simulation.md").read_text(encoding="utf-8"), re.DOTALL
    )
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(blocks).replace("replicates = 1000 ", "replicates = 10_000 "), names)
    for name, kind in PICTURES.items():
        picture = io.BytesIO()
        names[name].plot(kind).savefig(picture, dpi=90)
        Image.open(picture).convert("RGB").quantize(128).save(DOCS / "images" / f"{name}.png", optimize=True)
    print(names["variances"], names["classes"], sep="\n")


if __name__ == "__main__":
    main()
