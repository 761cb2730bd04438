"""The stand-in for Aurora-2: connected digits at 8 kHz, and whole-word models."""

from dataclasses import replace

from experiment import Experiment, Model

NOISES = ("train", "babble", "street", "cafe")  # For subway, babble, car and exhibition hall.
SNRS = "20,15,10,5,0,-5"
# Chosen on dev. The corpus's pauses are all one hiss, so the model of silence is far narrower than
# TIDigits gives, and with no penalty most errors in noise are inserted words.
_SEARCH = ("--word-ins-penalty=10",)
_FRONT = (
    "--sample-frequency=8000 --num-mel-bins=26 --use-energy=false --window-type=hamming "
    "--low-freq=64"
)


def train_aurora(experiment: Experiment, name: str, *, cmn: bool, flags: str = "") -> Model:
    """16 states a word, with 3 Gaussians each, on 39 MFCCs and deltas."""
    shape = {"states": lambda word: 16, "gaussians": 3, "deltas": True}
    model = experiment.train(name, "digits", "mfcc", _FRONT, **shape, cmn=cmn, flags=flags)
    return replace(model, search=_SEARCH)
