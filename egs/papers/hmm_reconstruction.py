#!/usr/bin/env python3
"""HMM-based reconstruction and peak isolation (Borgström and Alwan), as on Aurora-2's set A."""

from dataclasses import replace

from aurora import NOISES, SNRS, train_aurora
from experiment import Errors, Experiment, Model, report

ORACLE = "--mask=oracle --median-frames=3"
PAPER = "--hmm-evidence=subtraction"
SPP = "--mask=spp --binary-mask"
PEAKS = "--peak-isolation --peaks-alone"


def as_in_the_paper(experiment: Experiment) -> None:
    """Tables II to V, and figures 4 and 7."""
    model = train_aurora(experiment, "aurora", cmn=False)
    with_peaks = train_aurora(experiment, "aurora-peaks", cmn=False, flags=PEAKS)
    data = experiment.noisy("digits", NOISES, SNRS)
    prior = experiment.prior(model, "digits", "--type=hmm")

    def decode(flags: str, recogniser: Model = model) -> Errors:
        return experiment.decode(recogniser, data, f"{prior} {flags}")

    none = decode("--reconstruct=none")
    frequency = f"{ORACLE} --reconstruct=hmm-freq"
    bound = decode(frequency)
    paper = decode(f"{frequency} {PAPER}")
    report("Oracle, across frequency", bound, none)
    report("The same with the paper's evidence and floor", paper, none)
    report("Frequency against time", bound, decode(f"{ORACLE} --reconstruct=hmm-time"))
    both = decode(f"{ORACLE} --reconstruct=hmm-2d")
    report("Both against frequency", both, bound)
    subtraction = decode(f"{ORACLE} --reconstruct=subtraction")
    report("Frequency against subtraction", bound, subtraction)
    for kappa in 0.42, 0.78:
        report(f"κ = {kappa} against 0.6", decode(f"{frequency} {PAPER} --kappa={kappa}"), paper)
    spp = decode(f"{SPP} --reconstruct=hmm-2d")
    report("SPP mask", spp, none)
    report("Peak isolation alone", decode(f"--reconstruct=none {PEAKS}", with_peaks), none)
    report("With the SPP mask", decode(f"{SPP} --reconstruct=hmm-2d {PEAKS}", with_peaks), spp)
    report("With the oracle", decode(f"{ORACLE} --reconstruct=hmm-2d {PEAKS}", with_peaks), both)

    free, free_with_peaks = (replace(one, search=()) for one in (model, with_peaks))
    flags = f"{SPP} --reconstruct=hmm-2d"
    report("SPP, no word penalty", decode(f"{flags} {PEAKS}", free_with_peaks), decode(flags, free))

    vehicle = experiment.noisy("digits", ["street"], "10")
    coarse, fine = (
        experiment.decode(model, vehicle, f"{prior} {SPP} --reconstruct=hmm-time --resolution={n}")
        for n in (3, 8)
    )
    report("3 bits against 8", coarse, fine)


def where_the_errors_come_from(experiment: Experiment) -> None:
    """One change at a time, on the benchmark's digits."""
    model, data = experiment.benchmark("digits")
    prior = experiment.prior(model, "digits", "--type=hmm")

    def decode(flags: str) -> Errors:
        return experiment.decode(model, data, f"{prior} --reconstruct=hmm-freq {flags}")

    paper = decode(f"--mask=oracle {PAPER}")
    report("Benchmark: a median filter", decode(f"{ORACLE} {PAPER}"), paper)
    report("Benchmark: 5 bits", decode(f"--mask=oracle {PAPER} --resolution=5"), paper)
    report("Benchmark: no floor", decode(f"--mask=oracle {PAPER} --hmm-floor=0"), paper)
    report("Benchmark: the bound", decode("--mask=oracle"), paper)
    bound = decode("--mask=spp --hmm-evidence=bound")
    report("Benchmark: the bound with the SPP mask", bound, decode("--mask=spp"))


if __name__ == "__main__":
    this = Experiment(__doc__)
    as_in_the_paper(this)
    where_the_errors_come_from(this)
