"""The adapter, in a real Pipecat pipeline."""

import asyncio

import numpy as np
import pytest
from support import noisy_speech, optional

from kaldi_mf import Filter, MfError

frames = optional("pipecat.frames.frames")
BaseInputTransport = optional("pipecat.transports.base_input").BaseInputTransport
TransportParams = optional("pipecat.transports.base_transport").TransportParams
run_test = optional("pipecat.tests.utils").run_test
MfFilter = optional("kaldi_mf.pipecat").MfFilter

CHUNKS = [chunk.tobytes() for chunk in np.split(noisy_speech(snr=0)[:12800].astype("<i2"), 40)]
CONTROLS = {
    10: (frames.FilterEnableFrame(enable=False), 0),
    20: (frames.FilterUpdateSettingsFrame(settings={"strength": 0.25}), 0),
    30: (frames.FilterEnableFrame(enable=True), 0.25),
}


class Microphone(BaseInputTransport):
    """Plays the chunks when it gets a text frame, with control frames between them."""

    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, frames.TextFrame):
            for index, chunk in enumerate(CHUNKS):
                if index in CONTROLS:
                    await self.process_frame(CONTROLS[index][0], direction)
                await self.push_audio_frame(frames.InputAudioRawFrame(chunk, 8000, 1))
                await self._audio_in_queue.join()


def test_a_pipeline_gets_filters_audio_and_controls_its_strength():
    settings = TransportParams(
        audio_in_enabled=True, audio_in_sample_rate=8000, audio_in_filter=MfFilter(strength=1)
    )
    play = [frames.TextFrame("play")]
    received, errors = asyncio.run(
        run_test(Microphone(settings), frames_to_send=play, start_timeout=120)
    )
    live, expected = Filter(8000, strength=1), []
    for index, chunk in enumerate(CHUNKS):
        if index in CONTROLS:
            live.strength = CONTROLS[index][1]
        expected.append(live.process(chunk))
    heard = [one.audio for one in received if isinstance(one, frames.InputAudioRawFrame)]
    assert heard == expected and not errors


@pytest.mark.parametrize(("settings", "words"), [({"keep": 1}, "keep"), ({"strength": 2}, "2")])
def test_settings_that_it_cannot_follow_are_refused(settings, words):
    with pytest.raises(MfError, match=words):
        asyncio.run(MfFilter().process_frame(frames.FilterUpdateSettingsFrame(settings=settings)))
