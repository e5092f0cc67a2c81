"""Draw the README's picture: ``python demos/picture.py [FILE]``.

Needs the ``plot`` and ``gallery`` extras.
"""

import sys
from pathlib import Path

from PIL import Image

import optpc
from optpc import gallery

README_PICTURE = Path(__file__).resolve().parent.parent / "docs" / "images" / "report.png"

A = gallery.breast_cancer_gram()
path = sys.argv[1] if len(sys.argv) > 1 else README_PICTURE
optpc.plot_scaling(optpc.optimal_scaling(A), A, title="gallery.breast_cancer_gram()", path=path)
# A palette makes the file a third of the size. Pillow comes with Matplotlib.
Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
