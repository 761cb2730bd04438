"""What the tools that read a Kaldi model directory share."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Generic, TypeVar

from kaldi_mf.arrays import Array
from kaldi_mf.cli.inputs import CONF_OPTIONS, Inputs
from kaldi_mf.cli.tool import Values
from kaldi_mf.errors import MfError, log
from kaldi_mf.frontend.context import Moments
from kaldi_mf.frontend.outputs import FEATURE_KINDS
from kaldi_mf.gmm.directory import front_end_config, graph_folder, read_recogniser, read_search
from kaldi_mf.gmm.marginal import MarginalScorer, ScoringOptions
from kaldi_mf.gmm.recogniser import Normaliser, Recogniser
from kaldi_mf.gmm.search import Search, SearchOptions, WordErrors
from kaldi_mf.gmm.uncertainty import UncertaintyOptions
from kaldi_mf.io.arguments import read_config
from kaldi_mf.io.lines import read_map, words
from kaldi_mf.io.spool import Spool
from kaldi_mf.io.tables import Skip
from kaldi_mf.options import Option, build, options_of
from kaldi_mf.pipeline import Pipeline
from kaldi_mf.priors.gmm import load_gmm_prior
from kaldi_mf.result import Result

T = TypeVar("T")

SPEAKERS = {"utt2spk": Option("", "Table of speakers, for CMVN; by default each utterance alone")}
MODEL_FEATS = {
    "model_feats": Option(
        "auto", "The model's features; auto is those that fit", choices=("auto", *FEATURE_KINDS)
    )
}
SCORING_OPTIONS = options_of(ScoringOptions, UncertaintyOptions)
SEARCH_OPTIONS = {
    "graph_dir": Option("", "Folder of HCLG.fst and words.txt; by default the model's, or graph/"),
    "ref": Option("", "Reference text; the word error rate is then logged"),
    **options_of(SearchOptions),
}


def model_files(directory: str, values: Values) -> list[str]:
    folders = [
        Path(directory),
        Path(directory) / "graph",
        Path(values.get("graph_dir") or directory),
    ]
    names = (
        "final.mdl",
        "final.mat",
        "HCLG.fst",
        "words.txt",
        "cmvn_opts",
        "delta_opts",
        "splice_opts",
    )
    named = [values.get(name, "") for name in ("utt2spk", "ref", "mask_probs", "config")]
    return named + [str(folder / name) for folder in folders for name in names]


def open_model(directory: str, values: Values) -> tuple[Recogniser, str, Values]:
    """The recogniser, its kind of features, and the options with its conf file's beneath them."""
    recogniser, conf = read_recogniser(directory), front_end_config(directory)
    if conf and "config" not in values:
        values = read_config(str(conf), CONF_OPTIONS) | values
    values = {"num_mel_bins": 23, **values}
    if values.get("reconstruct") == "none":  # A conf file says so for the stored features.
        del values["reconstruct"]
    if values.get("subtract_mean") or not values.get("use_log_fbank", True):
        raise MfError(
            "--subtract-mean and --use-log-fbank=false cannot be followed through a model; "
            "use mf-compute-mfcc-feats or mf-compute-fbank-feats, then mf-decode"
        )
    kinds = [values["model_feats"]] if values.get("model_feats", "auto") != "auto" else None
    if not kinds:
        cepstral = "num_ceps" in values or (conf and conf.name == "mfcc.conf")
        kinds = sorted(FEATURE_KINDS, key=lambda kind: (kind == "mfcc") != bool(cepstral))
    faults = []
    for kind in kinds:
        try:
            recogniser.check_dim(Pipeline(kind, values).output.dim)
            return recogniser, kind, values
        except MfError as error:
            faults.append(f"{directory}, taken as a model of {kind}: {error}")
    raise MfError(f"{faults[0]}; check --config and --model-feats")


def marginal_scorer(recogniser: Recogniser, pipeline: Pipeline) -> MarginalScorer:
    values, front = pipeline.values, pipeline.front
    own_prior = "" if pipeline.method.startswith("hmm") else values.get("prior", "")
    options = build(ScoringOptions, values), build(UncertaintyOptions, values)
    prior = load_gmm_prior(own_prior, front)
    return MarginalScorer(recogniser, front, pipeline.output, prior, *options, pipeline.threshold)


class BySpeaker(Generic[T]):
    """Keeps entries on disk until each speaker's CMVN statistics are whole."""

    def __init__(self, recogniser: Recogniser, speakers: dict[str, str] | None) -> None:
        self.recogniser, self.speakers = recogniser, speakers
        self.spool: Spool[T] = Spool()
        self.moments: dict[str, Moments] = defaultdict(Moments)

    def add(self, key: str, entry: T, features: Array) -> None:
        if not len(features):
            raise Skip("it has no frames")
        if self.speakers is not None and key not in self.speakers:
            raise Skip("--utt2spk has no speaker for it")
        if key in self.spool:
            raise MfError("the key appears twice")
        self.recogniser.check_dim(features.shape[1])
        self.moments[self.speakers[key] if self.speakers else key].add(features)
        self.spool[key] = entry

    def __iter__(self) -> Iterator[tuple[str, T, Normaliser]]:
        for key in self.spool:
            moments = self.moments[self.speakers[key] if self.speakers else key]
            yield key, self.spool[key], self.recogniser.normaliser(moments)


def read_speakers(values: Values) -> dict[str, str] | None:
    return read_map(values["utt2spk"]) if values.get("utt2spk") else None


def reconstruct_all(inputs: Inputs, recogniser: Recogniser, method: str = "") -> BySpeaker[Result]:
    """CMVN is taken from the reconstruction: the mean of noisy features is the wrong one."""
    results: BySpeaker[Result] = BySpeaker(recogniser, read_speakers(inputs.values))
    for key, job, _ in inputs:
        with inputs.table.entry(key):
            # Here a prior has other uses, so it is no request for mmse.
            chosen = method or inputs.pipeline.method_for(job.mask, prior_decides=False)
            result = inputs.run(job, method=chosen)
            results.add(key, result, inputs.pipeline.output(result.log_mel, result.log_energy))
    return results


def open_search(directory: str, recogniser: Recogniser, values: Values) -> Search:
    folder = graph_folder(directory, values.get("graph_dir", ""))
    return read_search(folder, recogniser, build(SearchOptions, values))


class Scoreboard:
    """Counts word errors if --ref is given."""

    def __init__(self, values: Values) -> None:
        self.references = read_map(values["ref"]) if values.get("ref") else None
        self.errors, self.unscored = WordErrors(), 0

    def add(self, key: str, hypothesis: Iterable[str]) -> None:
        if self.references is not None and key in self.references:
            self.errors.add(words(self.references.pop(key)), list(hypothesis))
        else:
            self.unscored += 1

    def report(self) -> None:
        if self.references is None:
            return
        if self.unscored or self.references:
            log.warning(
                "the WER leaves out %d utterances with no reference and %d that were not decoded",
                self.unscored,
                len(self.references),
            )
        if self.errors.words:
            log.info("%s", self.errors)
