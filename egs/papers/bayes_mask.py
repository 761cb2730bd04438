#!/usr/bin/env python3
"""The Bayesian mask (Seltzer, Raj and Stern), with AN4 for Resource Management."""

from experiment import Errors, Experiment, Model, report

NOISES = ("white", "factory", "music")
SNRS = "15,5"
FRONT = "--num-mel-bins=20 --window-type=hamming"
FIXED_NOISE = "--noise-frames=10"
SUBTRACTION = f"--mask=subtraction --subtraction-snr=2.5 {FIXED_NOISE}"
SIGMOID = f"--mask=sigmoid --sigmoid-slope=0.5 --sigmoid-centre=0 {FIXED_NOISE}"


def states(word: str) -> int:
    """About three for each phone; a letter's name has two."""
    return max(6, 2 * len(word))


def bayes(experiment: Experiment, model: Model, noise: str, snr: int) -> str:
    """The flags of a classifier that knows one noise."""
    folder = experiment.noise_folder("train", [noise])
    flags = "--type=bayes", "--synthetic-noise=false", f"--noise={folder}", f"--bayes-snr={snr}"
    speech = experiment.work / "an4/train"
    trained = experiment.file("mf-train-mask", model.config, *flags, "--bayes-mixtures=200", speech)
    return f"--mask=bayes --mask-model={trained}"


def causes(experiment: Experiment, cepstral: Model, spectral: Model, prior: str) -> None:
    """Clean speech, and factory noise with the cells that are wrongly reliable taken out."""
    flags = f"{prior} --reconstruct=cluster"
    clean = experiment.work / "an4" / experiment.part
    masks = experiment.masks(spectral, clean, bayes(experiment, spectral, "white", -5))
    untouched = experiment.decode(cepstral, clean, "--reconstruct=none")
    report("cluster, clean", experiment.decode_stored(cepstral, clean, masks, flags), untouched)

    data = experiment.noisy("an4", ["factory"], SNRS)
    oracle = experiment.masks(spectral, data, "--mask=oracle --oracle-snr=-5")

    def corrected(mask: str) -> Errors:
        masks = experiment.both(experiment.masks(spectral, data, mask), oracle)
        return experiment.decode_stored(cepstral, data, masks, flags)

    for known in "factory", "white":
        ours = corrected(bayes(experiment, spectral, known, -5))
        report(
            f"cluster, factory, no false cells: trained on {known}", ours, corrected(SUBTRACTION)
        )
    hard = experiment.masks(spectral, data, SUBTRACTION)
    soft = experiment.masks(spectral, data, SIGMOID)
    by_hard, by_soft = (
        experiment.marginalise(spectral, data, masks, f"{prior} --marginalise=soft")
        for masks in (hard, soft)
    )
    report("soft, factory: the subtraction mask against the sigmoid", by_hard, by_soft)


def main() -> None:
    """Figures 6 and 7."""
    experiment = Experiment(__doc__)
    shape = {"states": states, "gaussians": 1, "deltas": False, "cmn": True}
    cepstral = experiment.train("an4-mfcc", "an4", "mfcc", f"{FRONT} --use-energy=false", **shape)
    spectral = experiment.train("an4-fbank", "an4", "fbank", FRONT, **shape)
    prior = experiment.prior(spectral, "an4")
    methods = (
        ("cluster", cepstral, experiment.decode_stored, "--reconstruct=cluster", SUBTRACTION, -5),
        ("soft", spectral, experiment.marginalise, "--marginalise=soft", SIGMOID, 0),
    )
    for name, model, recognise, flags, rival, snr in methods:
        for noise in NOISES:
            data = experiment.noisy("an4", [noise], SNRS)
            masks = rival, *(bayes(experiment, spectral, known, snr) for known in (noise, "white"))
            by_rival, matched, unmatched = (
                recognise(model, data, experiment.masks(spectral, data, mask), f"{prior} {flags}")
                for mask in masks
            )
            report(f"{name}, {noise}: trained on that noise", matched, by_rival)
            if noise != "white":
                report(f"{name}, {noise}: trained on white noise", unmatched, by_rival)
    causes(experiment, cepstral, spectral, prior)


if __name__ == "__main__":
    main()
