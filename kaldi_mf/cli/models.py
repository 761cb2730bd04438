"""The options that the tools with a Kaldi model directory share, and what they are turned into."""

from kaldi_mf.arrays import Array
from kaldi_mf.cli.inputs import CONF_OPTIONS, Inputs
from kaldi_mf.cli.tool import Values
from kaldi_mf.errors import MfError, log
from kaldi_mf.frontend.outputs import FEATURE_KINDS
from kaldi_mf.gmm import directory as model_directory
from kaldi_mf.gmm.adaptation import read_transforms
from kaldi_mf.gmm.feature_kind import check_kind, choose_kind, hinted_kinds
from kaldi_mf.gmm.recogniser import Recogniser
from kaldi_mf.gmm.scorers.base import Scorer, ScoringOptions
from kaldi_mf.gmm.scorers.table import ScorerChoice
from kaldi_mf.gmm.search import Search, SearchOptions
from kaldi_mf.gmm.speakers import BySpeaker
from kaldi_mf.gmm.uncertainty import UncertaintyOptions
from kaldi_mf.gmm.word_errors import Scoreboard
from kaldi_mf.io.arguments import read_config
from kaldi_mf.io.lines import read_map
from kaldi_mf.options import Option, build, options_of
from kaldi_mf.pipeline import Pipeline
from kaldi_mf.progress import progress
from kaldi_mf.result import Result

SPEAKERS = {"utt2spk": Option("", "Table of speakers, for CMVN; by default each utterance alone")}
TRANSFORMS = {
    "transforms": Option("", "Table of fMLLR transforms by speaker, as 'ark:cat trans.*|'")
}
MODEL_FEATS = {
    "model_feats": Option(
        "auto", "The model's features; auto is those that fit", choices=("auto", *FEATURE_KINDS)
    )
}
SCORING_OPTIONS = options_of(ScorerChoice, ScoringOptions, UncertaintyOptions)
SEARCH_OPTIONS = {
    "graph_dir": Option("", "Folder of HCLG.fst and words.txt; by default the model's, or graph/"),
    "ref": Option("", "Reference text; the word error rate is then logged"),
    **options_of(SearchOptions),
}


def model_files(directory: str, values: Values) -> list[str]:
    """The inputs that come with a model, which no output may overwrite."""
    options = ("utt2spk", "transforms", "ref", "mask_probs", "config")
    named = [values.get(name, "") for name in options]
    return named + model_directory.files_read(directory, values.get("graph_dir", ""))


def _with_model_config(directory: str, values: Values) -> Values:
    config = model_directory.front_end_config(directory)
    if config and "config" not in values:
        values = read_config(str(config), CONF_OPTIONS) | values
    values = {"num_mel_bins": 23, **values}
    if values.get("reconstruct") == "none":  # A conf file says so for the stored features.
        del values["reconstruct"]
    if values.get("subtract_mean") or not values.get("use_log_fbank", True):
        raise MfError(
            "--subtract-mean and --use-log-fbank=false cannot be followed through a model; "
            "use mf-compute-mfcc-feats or mf-compute-fbank-feats, then mf-decode"
        )
    return values


def open_model(directory: str, values: Values) -> tuple[Recogniser, str, Values]:
    """The recogniser, its kind of features, and the options with its conf file's beneath them."""
    recogniser = model_directory.read_recogniser(directory)
    values = _with_model_config(directory, values)

    def dim(kind: str) -> int:
        return Pipeline(kind, values).output.dim

    kind = values.get("model_feats", "auto")
    if kind == "auto":
        cepstral_options = "num_ceps" in values or "cepstral_lifter" in values
        hinted = hinted_kinds(directory, values.get("config", ""), cepstral_options)
        kind = choose_kind(directory, recogniser, hinted, dim)
    else:
        check_kind(directory, recogniser, kind, dim)
    # The energy and C0 give the same dimension, so no later check would notice the wrong one.
    has_config = "config" in values or model_directory.front_end_config(directory)
    if kind == "mfcc" and not has_config and "use_energy" not in values:
        log.warning("no --config; taking %s for Kaldi's default MFCCs, with energy", directory)
    return recogniser, kind, values


def open_scorer(recogniser: Recogniser, pipeline: Pipeline, values: Values) -> Scorer:
    """The scorer that --marginalise names."""
    # With an hmm reconstruction, --prior holds no GMM.
    prior = "" if pipeline.method.startswith("hmm") else values.get("prior", "")
    uncertainty = build(UncertaintyOptions, values)
    options = build(
        ScoringOptions, values, threshold=pipeline.threshold, prior=prior, uncertainty=uncertainty
    )
    scorer = build(ScorerChoice, values).scorer_for(recogniser, bool(values.get("transforms")))
    return scorer(recogniser, pipeline.front, pipeline.output, options)


def open_search(directory: str, recogniser: Recogniser, values: Values) -> Search:
    """A decoder for the model's graph, or for that of --graph-dir."""
    folder = model_directory.graph_folder(directory, values.get("graph_dir", ""))
    return model_directory.read_search(folder, recogniser.model, build(SearchOptions, values))


def open_scoreboard(values: Values) -> Scoreboard:
    """It counts word errors if --ref is given."""
    return Scoreboard(read_map(values["ref"]) if values.get("ref") else None)


def read_speakers(values: Values) -> dict[str, str] | None:
    """The table that --utt2spk names, if any."""
    return read_map(values["utt2spk"]) if values.get("utt2spk") else None


def given_transforms(recogniser: Recogniser, values: Values) -> dict[str, Array] | None:
    """The table that --transforms names, if any."""
    if not values.get("transforms"):
        return None
    return read_transforms(values["transforms"], recogniser.model.dim)


def reconstruct_all(inputs: Inputs, results: BySpeaker[Result], method: str = "") -> None:
    """Fills `results`. CMVN comes from the reconstruction: the noisy mean is the wrong one."""
    pipeline = inputs.pipeline
    for key, job, _ in progress(inputs, "Reconstructing", total=inputs.table.expected_size):
        with inputs.table.entry(key):
            # Here a prior has other uses, so it is no request for mmse.
            chosen = method or pipeline.method_for(job.mask, prior_decides=False)
            result = inputs.run(job, method=chosen)
            results.add(key, result, pipeline.output(result.log_mel, result.log_energy))
