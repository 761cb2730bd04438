import ast
import re
import subprocess
import sys

from support import ROOT

# A module may import only from its own layer's package and from earlier layers.
LAYERS = [
    "errors process arrays options atomic progress keywords mixing result",
    "io maths",
    "frontend",
    "store",
    "priors",
    "network",
    "masks gmm",
    "reconstruct",
    "pipeline",
    "synthesis training",
    "audio_filter",
    "stream live_filter whole_audio",
    "extractor tuning jobs",
    "cli lhotse torch __init__",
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
    for library, allowed in {
        "kaldiio": "io/tables/matrices.py",
        "torch": "training/|network/|lhotse/|torch/|train_mask.py",
    }.items():
        for path in (ROOT / "kaldi_mf").rglob("*.py"):
            if re.search(rf"^\s*(import|from) {library}\b", path.read_text(), re.MULTILINE):
                assert re.search(allowed, str(path))


def test_features_and_audio_need_neither_pytorch_nor_the_decoders():
    """Vosk's library hangs in a process that has loaded kaldifst or kaldi-decoder."""
    program = (
        "import sys, numpy, kaldi_mf, kaldi_mf.cli.enhance; audio = numpy.arange(9000) % 999;"
        "front = kaldi_mf.Extractor(); front.compute(audio); front.enhance(audio);"
        "front.stream(audio=True).accept_waveform(audio);"
        "print({'torch', 'onnx', 'kaldifst', 'kaldi_decoder', 'onnxruntime'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout == "{'onnxruntime'}\n", done.stderr
