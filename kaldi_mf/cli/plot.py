"""mf-plot"""

from pathlib import Path

import numpy as np

from kaldi_mf.atomic import whole_file
from kaldi_mf.cli.inputs import (
    AUDIO_OPTIONS,
    CONF_OPTIONS,
    ORACLE_OPTIONS,
    PIPELINE_GROUPS,
    SEGMENTS,
    STORED_FRONT_END,
    Inputs,
    input_option,
)
from kaldi_mf.cli.tool import Tool, Values, finish
from kaldi_mf.errors import MfError
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.mel import to_hertz
from kaldi_mf.io.clashes import refuse_clashes
from kaldi_mf.options import Option
from kaldi_mf.result import Result

_KEY = {"key": Option("", "The utterance to draw; by default the first")}
_MOST_COLUMNS = 4000


def draw(result: Result, front: FrontEnd, key: str, target: str, form: str) -> None:
    """Writes the three panels to `target`. `form` is the picture's format, such as png."""
    from matplotlib.figure import Figure

    assert result.mask is not None
    figure = Figure(figsize=(10, 7), layout="constrained")
    figure.suptitle(key.encode(errors="replace").decode(), parse_math=False)
    energy = {
        "cmap": "magma",
        "vmin": np.quantile(result.log_mel, 0.01),
        "vmax": result.noisy.max(),
    }
    panels = (
        ("Noisy log-Mel", result.noisy, energy, "log energy"),
        ("Mask", result.mask, {"cmap": "gray", "vmin": 0, "vmax": 1}, "1 is reliable"),
        ("Reconstruction", result.log_mel, energy, "log energy"),
    )
    frames, channels = result.noisy.shape
    extent = (0, frames * front.options.frame_shift / 1000, -0.5, channels - 0.5)
    ticks = np.linspace(0, channels - 1, 5).round().astype(int)
    rows = figure.subplots(3, sharex=True)
    for axes, (title, matrix, colours, unit) in zip(rows, panels, strict=True):
        shown = matrix[:: 1 + frames // _MOST_COLUMNS].T
        image = axes.imshow(shown, origin="lower", aspect="auto", extent=extent, **colours)
        axes.set(title=title, ylabel="Hz")
        axes.set_yticks(ticks, [f"{hertz:.0f}" for hertz in to_hertz(front.centres[ticks])])
        figure.colorbar(image, label=unit, pad=0.01)
    rows[-1].set_xlabel("Seconds")
    with whole_file(target) as file:
        figure.savefig(file, format=form, dpi=100)


def run(values: Values, arguments: list[str]) -> int:
    source, *masks, target = arguments
    picture = Path(target).suffix[1:].lower()
    form = values.get("input", "wav")
    if picture not in ("png", "pdf", "svg"):
        raise MfError(f"{target}: the picture's name must end in .png, .pdf or .svg")
    inputs = Inputs("mfcc" if form == "mfcc" else "fbank", values, form, source, *masks)
    refuse_clashes(inputs.files, [target])
    for key, job, _ in inputs:
        if values.get("key", "") in ("", key):
            with inputs.table.entry(key):
                result = inputs.run(job, want_mask=True)
                draw(result, inputs.pipeline_for(job).front, key, target, picture)
                return finish(1, 1)
    raise MfError(f"{inputs.table.name} has no utterance {values.get('key', 'to draw')}")


main = Tool(
    "mf-plot",
    "Draw one utterance's noisy log-Mel, mask and reconstruction. With no masks, it estimates one.",
    "<rspecifier> [<mask-rspecifier>] <picture-out>",
    {
        "Options": _KEY | input_option("wav", "fbank", "mfcc") | SEGMENTS,
        "Input options": AUDIO_OPTIONS | ORACLE_OPTIONS,
        **PIPELINE_GROUPS,
        **STORED_FRONT_END,
    },
    run,
    CONF_OPTIONS,
)
