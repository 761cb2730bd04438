"""mf-tune"""

from dataclasses import dataclass
from pathlib import Path

from kaldi_mf.audio_filter import audio_settings
from kaldi_mf.cli.inputs import CONF_OPTIONS
from kaldi_mf.cli.tool import Tool, Values
from kaldi_mf.errors import MfError
from kaldi_mf.options import build, only, option, options_of
from kaldi_mf.pipeline.settings import ALL_OPTIONS, MASK_OPTIONS
from kaldi_mf.tuning.comparison import Comparison, interval_text, recommended
from kaldi_mf.tuning.trials import Trials


@dataclass(frozen=True)
class Tuning:
    """What is tried, and how errors are counted."""

    strengths: str = option("0.25,0.5,0.75,1", "The strengths to set beside 0, which is off")
    work_dir: str = option(
        "", "Keeps the audio and transcripts, to resume from; by default <data-dir>/mf-tune"
    )
    normalise: bool = option(True, "Ignore case and punctuation when counting errors")


def _row(one: Comparison) -> str:
    change = interval_text(one.change) if one.strength else "off"
    return f"{one.strength:8g}  {one.error_rate:5.1f}  {change}"


def run(values: Values, arguments: list[str]) -> int:
    """Prints a row for each strength, and last the flag to use."""
    data_dir, command = arguments
    own = build(Tuning, values)
    listed = own.strengths.replace(",", " ").split()
    strengths = {ALL_OPTIONS["strength"].checked("strengths", text) for text in listed} - {0}
    if not strengths:
        raise MfError("--strengths needs a strength above 0")
    settings = audio_settings(values)
    work = Path(own.work_dir) if own.work_dir else Path(data_dir) / "mf-tune"
    trials = Trials(data_dir, command, work, settings, own.normalise)
    comparisons = trials.compare(sorted(strengths))
    print("strength    WER  change, 95 % interval", *map(_row, comparisons), sep="\n")
    best = recommended(comparisons)
    print("Use:" if best else "Nothing beats off beyond chance. Leave it off, or use:")
    print(f"--strength={best:g}", flush=True)
    return 0


main = Tool(
    "mf-tune",
    """
    Find the strength that suits a recogniser, on a data directory with transcripts. The command is
    run by sh once for each strength, with $1 a data directory of enhanced WAV files, and must print
    a line 'key words...' for each utterance. The last line of output is the flag to use.
    """,
    "<data-dir> <decoding-command>",
    {"Options": options_of(Tuning) | only(MASK_OPTIONS, "mask_model", "online")},
    run,
    CONF_OPTIONS,
)
