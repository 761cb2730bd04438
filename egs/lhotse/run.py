#!/usr/bin/env python3
"""From manifests to stored features and masks to a training batch, on the demo's utterances.

Usage: egs/lhotse/run.py [<work-dir>]
"""

import sys
from pathlib import Path

from lhotse import CutSet, RecordingSet, SupervisionSegment, SupervisionSet
from lhotse.dataset import K2SpeechRecognitionDataset, SimpleCutSampler
from torch.utils.data import DataLoader

from kaldi_mf.lhotse import MfFbank, attach_masks

HERE = Path(__file__).resolve().parent
TOY = HERE.parent / "demo" / "toy"


def main(work: Path) -> None:
    work.mkdir(parents=True, exist_ok=True)
    recordings = RecordingSet.from_dir(TOY / "audio", "*.flac")
    text = dict(line.split(maxsplit=1) for line in (TOY / "text").read_text().splitlines())
    # Whole 10 ms frames: Lhotse warns of any cut that lasts another time than its mask.
    durations = {one.id: int(100 * one.duration) / 100 for one in recordings}
    supervisions = SupervisionSet.from_segments(
        SupervisionSegment(key, key, 0, durations[key], text=text[key]) for key in durations
    )
    recordings.to_file(work / "recordings.jsonl.gz")

    extractor = MfFbank()
    cuts = CutSet.from_manifests(recordings, supervisions).trim_to_supervisions()
    cuts = cuts.compute_and_store_features(extractor, work / "feats", progress_bar=False)
    attach_masks(cuts, extractor, work / "masks").to_file(work / "cuts.jsonl.gz")

    cuts = CutSet.from_file(work / "cuts.jsonl.gz")
    sampler = SimpleCutSampler(cuts, max_duration=10)
    dataset = K2SpeechRecognitionDataset(return_cuts=True)
    batch = next(iter(DataLoader(dataset, sampler=sampler, batch_size=None)))
    first = batch["supervisions"]["cut"][0]
    print(f"A batch of shape {tuple(batch['inputs'].shape)}")
    print(f"{first.supervisions[0].text!r} has a mask of shape {first.load_mask().shape}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE / "work")
