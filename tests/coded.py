"""Compressed audio for the tests and the fuzzer, encoded when it is asked for."""

import io

import numpy as np

# By suffix: the container, the codec, and a rate that it takes.
FORMATS = {
    "m4a": ("ipod", "aac", 16000),
    "alac.m4a": ("ipod", "alac", 16000),
    "aac": ("adts", "aac", 16000),
    "mp3": ("mp3", "libmp3lame", 16000),
    "opus": ("ogg", "libopus", 48000),
    "webm": ("webm", "libopus", 48000),
    "flac.ogg": ("ogg", "flac", 16000),
    "g722.wav": ("wav", "g722", 16000),
    "wma": ("asf", "wmav2", 16000),
    "ts": ("mpegts", "mp2", 16000),
}


def coded(suffix, samples, rate=None, *, picture=False, **options):
    """From 16 kHz samples, or samples × 2. With `picture` it is a film; with no samples, silent."""
    import av

    container, codec, usual_rate = FORMATS[suffix]
    content = io.BytesIO()
    with av.open(content, "w", "mp4" if picture else container, options) as file:
        packets = []
        if picture:
            video = file.add_stream("mpeg4", rate=5, width=16, height=16)
        if len(samples):
            layout = "stereo" if samples.ndim == 2 else "mono"
            sound = file.add_stream(codec, rate or usual_rate, layout=layout, bit_rate=64000)
            frame = av.AudioFrame.from_ndarray(samples.astype("i2").reshape(1, -1), "s16", layout)
            frame.sample_rate = 16000
            frame.pts = 0
            packets += [*sound.encode(frame), *sound.encode()]
        if picture:
            black = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
            packets += [*video.encode(black), *video.encode()]
        file.mux(packets)
    return content.getvalue()
