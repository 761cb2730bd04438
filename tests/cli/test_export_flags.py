from pathlib import Path

import pytest
from support import optional

optional("onnx")


@pytest.mark.parametrize(
    "line",
    [
        "--snip-edges=false",
        "--dither=9.0",
        "--use-energy=true",
        "--use-log-fbank=false",
        "--subtract-mean=true",
        "--strength=0.5",
        "--mask=chi2",
        "--reconstruct=none",
        "--ratio-floor=0.1",
        "--binary-mask=true",
        "--vtln-map=ark:warps",
    ],
)
def test_what_the_graph_cannot_follow_is_refused_by_name(mf, line):
    Path("conf").write_text(line)
    mf.refuses("export-onnx", "--config=conf", "graph.onnx", saying=line)
    assert not Path("graph.onnx").exists()
