"""Fetching published files once, and checking them every time."""

import hashlib
import io
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pooch

from .._runtime._files import replacing

DATA_DIR_VARIABLE = "GLMEIV_SC_DATA_DIR"
_TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class Remote:
    """The files of one data set, which share a folder in the cache and an address."""

    folder: str
    base_url: str
    #: Each file's checksum, by its name.
    sha256: Mapping[str, str]

    def fetch(self, name: str, data_dir: str | os.PathLike[str] | None) -> Path:
        """The path of a checked copy of the file, which is downloaded if the cache lacks it."""
        root = data_dir or os.environ.get(DATA_DIR_VARIABLE) or pooch.os_cache("glmeiv-sc")
        path = Path(root).expanduser() / self.folder / name
        if path.exists():
            if pooch.file_hash(str(path)) != self.sha256[name]:
                raise ValueError(f"{path} does not match its checksum. Delete it, and it will be downloaded again.")
            return path
        content = self._download(name, path.parent)
        path.parent.mkdir(parents=True, exist_ok=True)
        # A file that pooch wrote could be read by its owner alone, whatever the umask.
        with replacing(path) as draft:
            draft.write_bytes(content)
        return path

    def _download(self, name: str, destination: Path) -> bytes:
        """The file's checked content. `destination` is named in the advice if that cannot be had."""
        url = self.base_url + name
        advice = (
            f"If this machine is offline, copy the file there, or set {DATA_DIR_VARIABLE} to a folder that holds "
            f"{self.folder}/{name}. `gs.datasets.simulate_screen()` needs no network."
        )
        buffer = io.BytesIO()
        try:
            pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)(url, buffer, None)
        except (OSError, ValueError) as error:
            kind = type(error).__name__
            if "proxy" in f"{kind} {error}".lower():
                advice = f"Check the proxy in HTTPS_PROXY. {advice}"
            raise OSError(f"Could not download {url} to {destination} ({kind}). {advice}") from error
        content = buffer.getvalue()
        if content.lstrip().startswith(b"<"):
            raise OSError(f"A web page came in place of {url}, perhaps from a proxy that asks for a login. {advice}")
        if hashlib.sha256(content).hexdigest() != self.sha256[name]:
            raise ValueError(f"The download of {url} does not match its checksum and was discarded. Try again.")
        return content
