"""A Kaldi model directory, read as steps/decode.sh reads it."""

from pathlib import Path
from typing import Any

from kaldi_mf.errors import MfError
from kaldi_mf.frontend.context import delta_taps, splice_taps
from kaldi_mf.gmm.graph import parse_graph
from kaldi_mf.gmm.model import parse_model
from kaldi_mf.gmm.recogniser import Recogniser
from kaldi_mf.gmm.search import Search, SearchOptions
from kaldi_mf.io.arguments import parse_flag
from kaldi_mf.io.lines import read_lines, read_pairs
from kaldi_mf.io.streams import naming, open_input, read_up_to
from kaldi_mf.io.tables import load_matrix
from kaldi_mf.options import Option

MAX_FILE_BYTES = 2**31
_STORED_OPTIONS = {
    "cmvn_opts": {"norm_means": Option(True, ""), "norm_vars": Option(False, "")},
    "delta_opts": {"delta_order": Option(2, "", 0, 8), "delta_window": Option(2, "", 1, 50)},
    "splice_opts": {"left_context": Option(4, "", 0, 50), "right_context": Option(4, "", 0, 50)},
}


def _content(path: Path) -> bytes:
    with open_input(str(path)) as stream:
        content = read_up_to(stream, MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise MfError(f"it is over the limit of {MAX_FILE_BYTES >> 30} GB")
    return bytes(content)


def _stored_options(folder: Path) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, known in _STORED_OPTIONS.items():
        values |= {key: spec.default for key, spec in known.items()}
        for _, line in read_lines(str(folder / name)) if (folder / name).exists() else ():
            with naming(str(folder / name)):
                for word in line.split():
                    values |= parse_flag(word, known)
    return values


def read_recogniser(directory: str) -> Recogniser:
    folder = Path(directory)
    with naming(str(folder / "final.mdl")):
        model = parse_model(_content(folder / "final.mdl"))
    stored = _stored_options(folder)
    if stored["norm_vars"] and not stored["norm_means"]:
        raise MfError(f"{folder / 'cmvn_opts'}: --norm-vars=true needs --norm-means=true")
    taps, transform = delta_taps(stored["delta_order"], stored["delta_window"]), None
    if (folder / "final.mat").exists():
        taps = splice_taps(stored["left_context"], stored["right_context"])
        transform = load_matrix(str(folder / "final.mat"))
        if len(transform) != model.dim:
            raise MfError(
                f"{folder / 'final.mat'} has {len(transform)} rows, "
                f"but the model has dimension {model.dim}"
            )
    return Recogniser(model, taps, transform, stored["norm_means"], stored["norm_vars"])


def front_end_config(directory: str) -> Path | None:
    """The conf file that a model directory may hold beside Kaldi's usual files."""
    paths = (Path(directory) / name for name in ("mfcc.conf", "fbank.conf"))
    return next((path for path in paths if path.exists()), None)


def graph_folder(directory: str, graph_dir: str = "") -> Path:
    folders = [Path(graph_dir)] if graph_dir else [Path(directory), Path(directory) / "graph"]
    for folder in folders:
        if (folder / "HCLG.fst").exists():
            return folder
    raise MfError(
        f"no HCLG.fst in {' or '.join(map(str, folders))}; name its folder in --graph-dir"
    )


def read_search(folder: Path, recogniser: Recogniser, options: SearchOptions) -> Search:
    words = {}
    for word, number in read_pairs(str(folder / "words.txt")):
        if not (number.isascii() and number.isdigit() and len(number) < 11):
            raise MfError(f"{folder / 'words.txt'}: the word {word} has no number")
        words[int(number)] = word
    pdfs = recogniser.model.transition_pdfs
    with naming(str(folder / "HCLG.fst")):
        return Search(parse_graph(_content(folder / "HCLG.fst"), len(pdfs)), pdfs, words, options)
