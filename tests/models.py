"""Small Kaldi model files, written from scratch."""

import struct

import numpy as np


class _Out:
    def __init__(self, binary):
        self.binary, self.content = binary, bytearray(b"\0B" if binary else b"")

    def put(self, *items):
        for item in items:
            if isinstance(item, np.ndarray) and self.binary:
                self.put("FV" if item.ndim == 1 else "FM", *item.shape)
                self.content += item.astype("<f4").tobytes()
            elif isinstance(item, np.ndarray):
                self.put("[", *item.ravel().tolist(), "]")
            elif self.binary and not isinstance(item, str):
                self.content += struct.pack("<bi" if isinstance(item, int) else "<bf", 4, item)
            else:
                self.content += f"{item} ".encode()


def model_bytes(means, variances, binary=True):
    """One phone in the tuples form: its self-loop has pdf 1, its exit pdf 0."""
    out = _Out(binary)
    out.put("<TransitionModel>", "<Topology>")
    if binary:
        out.content += struct.pack("<bii", 4, 1, 1) + struct.pack("<biii", 4, 2, -1, 0)
        out.put(-1, 1, 2, 0, 1, 2, 0, 0.5, 1, 0.5, -1, -1, 0)
    else:
        out.put("<TopologyEntry> <ForPhones> 1 </ForPhones> <State> 0 <ForwardPdfClass> 0")
        out.put("<SelfLoopPdfClass> 1 <Transition> 0 0.5 <Transition> 1 0.5 </State>")
        out.put("<State> 1 </State> </TopologyEntry>")
    out.put("</Topology>", "<Tuples>", 1, 1, 0, 0, 1, "</Tuples>")
    out.put("<LogProbs>", np.zeros(3), "</LogProbs>", "</TransitionModel>")
    out.put("<DIMENSION>", means.shape[2], "<NUMPDFS>", len(means))
    for mean, variance in zip(means, variances, strict=True):
        out.put("<DiagGMM>", "<WEIGHTS>", np.full(len(mean), 1 / len(mean)))
        out.put("<MEANS_INVVARS>", mean / variance, "<INV_VARS>", 1 / variance, "</DiagGMM>")
    return bytes(out.content)


def model_dir(folder, means, variances, **files):
    folder.mkdir()
    (folder / "final.mdl").write_bytes(model_bytes(means, variances))
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder
