"""import-linter holds the layers; its contracts are in pyproject.toml."""

import subprocess
import sys

from support import ROOT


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
