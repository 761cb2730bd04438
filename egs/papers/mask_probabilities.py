#!/usr/bin/env python3
"""Mask probabilities (Jančovič and Köküer), with isolated digits for the Consonant Challenge."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from experiment import Errors, Experiment, Model, pooled, report

FRONT = (
    "--sample-frequency=8000 --num-mel-bins=26 --frame-length=32 --window-type=hamming "
    "--use-power=false"
)
# The challenge's test sets 2 to 7, with their SNRs.
CONDITIONS = {
    "talker": -6,
    "babble8": -2,
    "shaped": -6,
    "factory": 0,
    "modulated": -6,
    "babble3": -3,
}
ORACLE = "--mask=oracle --oracle-snr=-6"
SCORING = "--delta-mask=static --reconstruct=subtraction"


class Systems:
    """One mask in some noises. The mask probabilities are trained in the same noises."""

    def __init__(self, experiment: Experiment, mask: str, conditions: Mapping[str, int]) -> None:
        self.experiment = experiment
        self.mask = mask
        noisy = experiment.noisy
        self.tests = [noisy("isolated", [noise], str(snr)) for noise, snr in conditions.items()]
        snrs = ",".join(map(str, sorted(set(conditions.values()))))
        self.training = noisy("isolated", list(conditions), snrs, "train")

    def _probabilities(self, model: Model) -> Path:
        experiment = self.experiment
        data = self.training
        tables = experiment.log_mel(model, data), experiment.masks(model, data, self.mask)
        flags = f"--model-feats={model.kind}", "--reconstruct=subtraction"
        alignments = experiment.alignments(model, data)
        return experiment.file("mf-gmm-train-mask-probs", *flags, model.folder, *tables, alignments)

    def errors(self, model: Model, mode: str, probabilities: bool = False) -> Errors:
        """Over all the noises."""
        flags = f"--marginalise={mode} {SCORING}"
        if probabilities:
            flags += f" --mask-probs={self._probabilities(model)}"
        masks = [self.experiment.masks(model, data, self.mask) for data in self.tests]
        tests = zip(self.tests, masks, strict=True)
        return pooled(*(self.experiment.marginalise(model, *test, flags) for test in tests))


def compare(name: str, systems: Systems, models: Sequence[Model]) -> None:
    """Tables 1 and 2, or table 3."""
    ff, both = models
    errors = systems.errors
    report(f"{name}: log-Mel beside FF", errors(both, "plain"), errors(ff, "plain"))
    report(f"{name}: the bound", errors(both, "bounded"), errors(both, "plain"))
    for model, mode in (ff, "plain"), (both, "plain"), (both, "bounded"):
        claim = f"{name}: mask probabilities, {model.kind}, {mode}"
        report(claim, errors(model, mode, probabilities=True), errors(model, mode))


def without_false_cells(experiment: Experiment, models: Sequence[Model], snr: int) -> None:
    """The onset mask, less the cells that the oracle knows to be noise."""
    data = experiment.noisy("isolated", ["shaped"], str(snr))
    errors = []
    for model in models:
        onset, oracle = (experiment.masks(model, data, mask) for mask in ("--mask=onset", ORACLE))
        flags = f"--marginalise=plain {SCORING}"
        errors.append(experiment.marginalise(model, data, experiment.both(onset, oracle), flags))
    report(f"Onset at {snr} dB, no false cells: log-Mel beside FF", errors[1], errors[0])


def main() -> None:
    """Each word has three states for each of about three phones."""
    experiment = Experiment(__doc__)
    shape = {"states": lambda word: 9, "gaussians": 24, "deltas": True, "cmn": False}
    models = [experiment.train(k, "isolated", k, FRONT, **shape) for k in ("ff", "ff+fbank")]
    compare("Oracle", Systems(experiment, ORACLE, CONDITIONS), models)
    for snr in CONDITIONS["shaped"], 9:
        compare(f"Onset at {snr} dB", Systems(experiment, "--mask=onset", {"shaped": snr}), models)
        without_false_cells(experiment, models, snr)


if __name__ == "__main__":
    main()
