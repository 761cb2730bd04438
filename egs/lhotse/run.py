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
    supervisions = SupervisionSet.from_segments(
        SupervisionSegment(one.id, one.id, 0, one.duration, text=text[one.id]) for one in recordings
    )
    recordings.to_file(work / "recordings.jsonl.gz")

    extractor = MfFbank()
    cuts = CutSet.from_manifests(recordings, supervisions)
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
