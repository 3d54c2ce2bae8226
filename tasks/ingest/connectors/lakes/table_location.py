"""Resolves the address and the storage options of a Delta or Iceberg table."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import fsspec

from liftsift.spec import Source
from liftsift.spec.sources.urls_and_secrets import Secrets, is_url

# What s3fs calls the options that every library has, among its own and among its `client_kwargs`.
S3_OPTIONS = {
    "key": ("key", "aws_access_key_id"),
    "secret": ("secret", "aws_secret_access_key"),
    "token": ("token", "aws_session_token"),
    "endpoint": ("endpoint_url",),
    "region": ("region_name",),
    "anonymous": ("anon",),
}


@dataclass(frozen=True)
class TableLocation:
    """A table's address and options, with environment variables filled in.

    With a `catalog`, the `address` is the table's name in it.
    """

    address: str = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    catalog: str | None = None

    @classmethod
    def of(cls, source: Source, folder: Path, secrets: Secrets) -> "TableLocation":
        options, path = secrets.options(source.storage_options or {}), str(source.path)
        if source.catalog:
            return cls(str(source.table), options, source.catalog)
        address = secrets.filled(path) if is_url(path) else str((folder / Path(path).expanduser()).absolute())
        return cls(address.rstrip("/"), options)

    def store(self) -> Any:
        protocol = self.address.split("://")[0] if "://" in self.address else "file"
        return fsspec.filesystem(protocol, **{**self.options, "skip_instance_cache": True})

    def properties(self, s3_names: dict[str, str]) -> dict[str, str]:
        """Return the storage options as text, with fsspec's names for S3 options replaced by a library's own."""
        options = (
            self.options | self.options.get("client_kwargs", {}) | (_flatten(self.options) if self.catalog else {})
        )
        is_s3 = self.address.startswith("s3") and not self.catalog
        names = {name: s3_names[option] for option, own in S3_OPTIONS.items() for name in own} if is_s3 else {}
        return {
            names.get(key, key): str(value).lower() if isinstance(value, bool) else str(value)
            for key, value in options.items()
            if not isinstance(value, dict)
        }


def _flatten(options: dict[str, Any]) -> dict[str, Any]:
    """Return nested options under dotted names, such as s3.endpoint."""
    flat = {key: value for key, value in options.items() if not isinstance(value, dict)}
    for key in options.keys() - flat.keys():
        flat |= {f"{key}.{name}": value for name, value in _flatten(options[key]).items()}
    return flat
