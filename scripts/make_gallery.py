"""Run the demos, and put small copies of their pictures into docs/gallery/.

`python scripts/make_gallery.py [NAME ...]` makes the named pictures, by default all.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image  # matplotlib needs it too.

ROOT = Path(__file__).parents[1]
LARGEST = (1000, 1000)
# For each picture: the demo with its arguments, and the file that it draws.
PICTURES = {
    "cooled_plate": ("cooled_plate.py", "cooled_plate.png"),
    "chip": ("cases/chip.toml", "solution.png"),
    "channel": ("channel.py", "channel.png"),
    "graetz": ("graetz.py", "graetz.png"),
    "flux_control": ("flux_control.py", "flux_control.png"),
    "sparse_control": ("sparse_control.py", "sparse.png"),
    "cavity": ("cases/cavity.toml", "solution.png"),
    "heated_floor": ("cases/heated_floor.toml", "solution.png"),
    "cold_pulse": ("cold_pulse.py", "cold_pulse.png"),
    "hot_plate": ("hot_plate.py", "hot_plate.png"),
    "quench": ("cases/quench.toml", "solution.png"),
    "adaptive": ("adaptive.py", "adaptive.png"),
    "boundary_layers": ("boundary_layers.py", "boundary_layers.png"),
    "custom_forms": ("custom_forms.py", "custom_forms.png"),
    "square2d": ("square2d.py --examples 1 --plot", "example1.png"),
    "cube3d": ("cube3d.py --sizes 2 4 8 --plot", "example3.png"),
}

for name in sys.argv[1:] or PICTURES:
    (demo, *arguments), drawn = PICTURES[name][0].split(), PICTURES[name][1]
    runner = ["-m", "hdg_ocp", "solve"] if demo.endswith(".toml") else []
    with tempfile.TemporaryDirectory() as folder:
        command = [*runner, str(ROOT / "demos" / demo), *arguments, "--output", folder]
        subprocess.run([sys.executable, *command], check=True)
        picture = Image.open(Path(folder, drawn)).convert("RGB")
    picture.thumbnail(LARGEST, Image.Resampling.LANCZOS)
    small = picture.quantize(256, Image.Quantize.MEDIANCUT, kmeans=2)
    small.save(ROOT / "docs/gallery" / f"{name}.png", optimize=True)
