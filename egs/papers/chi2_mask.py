#!/usr/bin/env python3
"""The χ² mask (Borgström and Alwan's letter), through compressive sensing, as on Aurora-2."""

from aurora import NOISES, SNRS, train_aurora
from experiment import Errors, Experiment, report

FIXED_NOISE = "--noise-frames=10"
RIVAL = "--mask=subtraction --subtraction-snr=10.3"
TABLE_I = "--mask=chi2 --chi2-onset=0.15 --chi2-offset=0.35"


def main() -> None:
    """Table II."""
    experiment = Experiment(__doc__)
    model = train_aurora(experiment, "aurora-cms", cmn=True)
    data = experiment.noisy("digits", NOISES, SNRS)
    prior = experiment.prior(model, "digits")

    def decode(flags: str) -> Errors:
        return experiment.decode(model, data, f"{prior} --reconstruct=sparse {flags}")

    none = decode("--reconstruct=none")
    rival = decode(f"{RIVAL} {FIXED_NOISE}")
    report("Oracle", decode("--mask=oracle"), none)
    report("The subtraction mask", rival, none)
    report("χ² against it", decode(f"{TABLE_I} {FIXED_NOISE}"), rival)
    report("χ² with our constants", decode(f"--mask=chi2 {FIXED_NOISE}"), rival)
    report("Both with the noise tracked", decode("--mask=chi2"), decode(RIVAL))


if __name__ == "__main__":
    main()
