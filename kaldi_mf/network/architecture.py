"""The shape of a mask network, as its model file records it."""

from dataclasses import dataclass

FRAMES_PER_STEP = 2
LOOKAHEAD_STEPS = 2  # Of the online form.
LOOKAHEAD_FRAMES = FRAMES_PER_STEP * LOOKAHEAD_STEPS
HALF_LIFE_STEPS = 70  # Of the running means, whose time constant is then two seconds.
MOST_ONLINE_STEPS = 3100  # In one chunk. More could overflow a running sum in float32.
BYTE_ZERO = 128  # The byte that stands for 0 in a quantised state.
GENTLE = 0.5  # The strength for recognisers that were trained on noise.


@dataclass(frozen=True)
class Architecture:
    """The spectrogram is cut into patches of two frames, and all patches share their weights.

    `layers` lists the residual layers in order:

        t4     a convolution over time, here with a dilation of 4 steps
        s4     a convolution over time and over neighbouring patches
        mean   adds a summary of the surrounding seconds
        ( )    the layers between work on all patches at once, as one vector of `full_width`
    """

    layers: str
    patch_bands: int
    width: int  # Channels of a patch.
    full_width: int


STANDARD = Architecture(
    "s1 s1 mean ( t1 t2 t4 mean t8 ) s2 s4 mean ( t1 t2 ) s2 s1",
    patch_bands=2,
    width=32,
    full_width=128,
)
FAST = Architecture("s1 ( t1 t2 t4 mean t8 t1 t2 ) s1", patch_bands=4, width=16, full_width=160)
ARCHITECTURES = {"standard": STANDARD, "fast": FAST}
