import ast
import re

from support import ROOT

# A module may import only from its own layer's package and from earlier layers.
LAYERS = [
    "errors process arrays options atomic progress mixing result",
    "io frontend maths",
    "store",
    "priors",
    "masks gmm",
    "reconstruct",
    "pipeline",
    "stream training",
    "extractor",
    "cli lhotse __init__",
]


def test_imports_point_one_way():
    rank = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "kaldi_mf").rglob("*.py"):
        own = path.relative_to(ROOT / "kaldi_mf").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("kaldi_mf."):
                other = node.module.split(".")[1]
                assert other == own or rank[other] < max(rank[own], 1), f"{path} imports {other}"


def test_heavy_libraries_stay_in_their_place():
    for library, allowed in {"kaldiio": "io/matrices.py", "torch": "training/|lhotse.py"}.items():
        for path in (ROOT / "kaldi_mf").rglob("*.py"):
            if re.search(rf"^\s*(import|from) {library}\b", path.read_text(), re.MULTILINE):
                assert re.search(allowed, str(path))
