"""Which kind of features a model was trained on. Kaldi records only their dimension."""

from collections.abc import Callable, Sequence
from pathlib import Path

from kaldi_mf.errors import MfError, log
from kaldi_mf.gmm.directory import front_end_config
from kaldi_mf.gmm.recogniser import Recogniser

_FILTERBANKS = ("fbank", "ff", "ff+fbank")


def hinted_kinds(directory: str, config: str, cepstral_options: bool) -> tuple[str, ...]:
    """The kinds that the options, the name of the --config file or the model's files point to."""
    name = Path(config).name
    own_config = front_end_config(directory)
    if cepstral_options or "mfcc" in name:
        return ("mfcc",)
    if own_config:
        return ("mfcc",) if own_config.name == "mfcc.conf" else _FILTERBANKS
    return ("fbank",) if "fbank" in name else ()


def check_kind(
    directory: str, recogniser: Recogniser, kind: str, dim: Callable[[str], int]
) -> None:
    """Refuses a kind of features that does not fit. `dim` gives a kind's number of columns."""
    try:
        recogniser.check_dim(dim(kind))
    except MfError as error:
        raise MfError(
            f"{directory}, taken as a model of {kind}: {error}; check --config and --model-feats"
        ) from None


def choose_kind(
    directory: str, recogniser: Recogniser, hinted: Sequence[str], dim: Callable[[str], int]
) -> str:
    """The kind that fits the model. Among several, a hinted one wins, and then the commonest."""
    # With --truncate any wide enough kind fits, and it is cepstra that people truncate.
    common = ("mfcc", "fbank") if recogniser.truncate else ("fbank", "mfcc")
    fitting = []
    faults = []
    for kind in dict.fromkeys([*hinted, *common, *_FILTERBANKS]):
        try:
            check_kind(directory, recogniser, kind, dim)
            fitting.append(kind)
        except MfError as error:
            faults.append(error)
    if not fitting:
        raise faults[0]
    chosen = fitting[0]
    if len(fitting) > 1 and chosen not in hinted:
        log.warning(
            "%s fits %s; taking it for %s, unless --model-feats says otherwise",
            *(directory, " and ".join(fitting), chosen),
        )
    return chosen
