"""The built-in networks by name, and the files that hold networks."""

from pathlib import Path

from kaldi_mf.frontend.options import FrontOptions
from kaldi_mf.store import BUILT_IN, StoredModel, load_model

DEFAULT = "0.2"
# Each is named for the release that brought it, and never changes after that release.
BUILT_IN_NETWORKS = ("0.1", "0.2")


def model_kind(online: bool) -> str:
    return "neural-online" if online else "neural"


def network_path(name: str, online: bool) -> Path:
    """`name` is the value of --mask-model."""
    name = name or DEFAULT
    if name in BUILT_IN_NETWORKS:
        return BUILT_IN / f"{model_kind(online)}-{name}.npz"
    return Path(name)


def load_network(name: str, front: FrontOptions, online: bool) -> StoredModel:
    return load_model(network_path(name, online), front, model_kind(online))
