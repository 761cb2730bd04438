#!/usr/bin/env python3
"""Mask and transcript by EM (Kim, Kim and Hasegawa-Johnson), on isolated and connected digits."""

from experiment import Experiment, Model, report

FRONT = "--sample-frequency=8000 --num-mel-bins=26 --use-energy=false --window-type=hamming"
PAPERS_STEP = "--em-alpha=0.01"


def as_in_the_paper(experiment: Experiment, model: Model, noise: str) -> None:
    """Figure 2 for white noise, where MMSE-LSA goes first, and figure 3 for music."""
    data = experiment.noisy("isolated", [noise], "15,5")
    noisy = experiment.log_mel(model, data)
    prior = experiment.prior(model, "isolated")
    none = experiment.decode(model, data, "--reconstruct=none")
    lsa = experiment.decode(model, data, "--reconstruct=none --lsa")
    report(f"{noise}: MMSE-LSA against nothing", lsa, none)
    if noise == "dance":
        fixed = experiment.decode(model, data, "--reconstruct=none --lsa --noise-frames=10")
        report(f"{noise}: MMSE-LSA with a fixed noise estimate against nothing", fixed, none)

    flags = f"{prior} --marginalise=plain"
    paper = experiment.em(model, data, noisy, f"{flags} {PAPERS_STEP}")
    start = experiment.em(model, data, noisy, f"{flags} --num-iters=0")
    report(f"{noise}: the paper's EM against nothing", paper, none)
    report(f"{noise}: the paper's EM against MMSE-LSA", paper, lsa)
    report(f"{noise}: the paper's EM against its start", paper, start)
    if noise == "white":
        enhancing = model.config, "--reconstruct=none", "--lsa", f"scp:{data}/wav.scp"
        enhanced = experiment.table("mf-compute-fbank-feats", *enhancing)
        both = experiment.em(model, data, enhanced, f"{flags} {PAPERS_STEP}")
        report(f"{noise}: the paper's EM after MMSE-LSA", both, lsa)
    ours = experiment.em(model, data, noisy, prior)
    start = experiment.em(model, data, noisy, f"{prior} --num-iters=0")
    report(f"{noise}: our default against its start", ours, start)
    report(f"{noise}: our default against MMSE-LSA", ours, lsa)


def connected(experiment: Experiment) -> None:
    """The benchmark's digits, in music and in all its noises."""
    model, data = experiment.benchmark("digits")
    music = experiment.noisy("digits", ["dance"], "15,5")
    lsa = experiment.decode(model, music, "--reconstruct=none --lsa")
    none = experiment.decode(model, music, "--reconstruct=none")
    report("Connected, music: MMSE-LSA against nothing", lsa, none)
    noisy = experiment.log_mel(model, data)
    start = experiment.em(model, data, noisy, "--num-iters=0")
    report("Connected: the paper's M step", experiment.em(model, data, noisy, PAPERS_STEP), start)
    report("Connected: our default", experiment.em(model, data, noisy, ""), start)


def main() -> None:
    """Single Gaussians on 13 MFCCs of 26 channels."""
    experiment = Experiment(__doc__)
    shape = {"states": lambda word: 10, "gaussians": 1, "deltas": False, "cmn": False}
    model = experiment.train("single", "isolated", "mfcc", FRONT, **shape)
    for noise in "dance", "white":
        as_in_the_paper(experiment, model, noise)
    connected(experiment)


if __name__ == "__main__":
    main()
