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


@dataclass(frozen=True)
class Remote:
    folder: str
    base_url: str
    sha256: Mapping[str, str]

    def fetch(self, name: str, data_dir: str | os.PathLike[str] | None) -> Path:
        root = Path(data_dir or os.environ.get(DATA_DIR_VARIABLE) or pooch.os_cache("glmeiv-sc")).expanduser()
        path, url = root / self.folder / name, self.base_url + name
        if path.exists():
            if pooch.file_hash(str(path)) != self.sha256[name]:
                raise ValueError(f"{path} does not match its checksum. Delete it, and it will be downloaded again.")
            return path
        offline = (
            f"If this machine is offline, copy the file there, or set {DATA_DIR_VARIABLE} to a folder that holds "
            f"{self.folder}/{name}. `gs.datasets.simulate_screen()` needs no network."
        )
        content = io.BytesIO()
        try:
            pooch.HTTPDownloader(timeout=30)(url, content, None)
        except (OSError, ValueError) as error:
            is_proxy = "proxy" in f"{type(error).__name__} {error}".lower()
            mend = "Check the proxy in HTTPS_PROXY. " * is_proxy + offline
            raise OSError(f"Could not download {url} to {path.parent} ({type(error).__name__}). {mend}") from error
        if content.getvalue().lstrip().startswith(b"<"):
            raise OSError(f"A web page came in place of {url}, as from a proxy that wants a login. {offline}")
        if hashlib.sha256(content.getbuffer()).hexdigest() != self.sha256[name]:
            raise ValueError(f"The download of {url} does not match its checksum and was discarded. Try again.")
        path.parent.mkdir(parents=True, exist_ok=True)
        # pooch's own file could be read by its owner alone, whatever the umask.
        with replacing(path) as draft:
            draft.write_bytes(content.getbuffer())
        return path
