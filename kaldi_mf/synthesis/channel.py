"""One channel of a recording that may be too long to hold in memory."""

from typing import Protocol

from kaldi_mf.arrays import Array, checked_samples
from kaldi_mf.frontend import framing
from kaldi_mf.frontend.analysis import FrontEnd, Observation


class Recording(Protocol):
    """Samples × channels: an array, or something that reads its rows on demand."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Samples, and channels."""
        ...

    def __getitem__(self, rows: slice, /) -> Array: ...


class ChannelSource:
    """A Source that reads only the samples that it is asked for."""

    from_audio = True

    def __init__(self, front: FrontEnd, recording: Recording, channel: int) -> None:
        self.front = front
        self.recording = recording
        self.channel = channel
        self.length = recording.shape[0]
        self.frames = framing.count_frames(self.length, front.options)

    def samples(self, start: int, stop: int) -> Array:
        """Fewer, or none, past the recording's end."""
        return checked_samples(self.recording[start:stop][:, self.channel])

    def observe(self, frames: range, online: bool = False) -> Observation:
        """The spectrum and the log-Mel of some frames."""
        options = self.front.options
        # A window more on each side than the frames need, since edges may be mirrored.
        start = max(0, framing.first_sample(frames.start, options) - options.window_size)
        stop = framing.first_sample(frames.stop, options) + 2 * options.window_size
        span = framing.span(self.samples(start, stop), frames, options, dropped=start)
        return self.front.analyse(span, frames.start, online)
