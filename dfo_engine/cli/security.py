"""A study's key `security`: the certificates with which its dask cluster uses TLS."""

import shlex
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from dfo_engine.cli.exit_codes import Failure
from dfo_engine.external.keys import TEXT, Kind, check_table

EXAMPLE = 'security = { ca_file = "ca.pem", cert = "cert.pem", key = "key.pem" }'
SECURITY = Kind(f"true, false or files, as in {EXAMPLE}", lambda v: isinstance(v, bool | dict))


class Certificates(NamedTuple):
    """Files in PEM format. The key may be in the file of the certificate."""

    ca_file: Path
    cert: Path
    key: Path | None = None

    def load(self) -> Any:
        """Return dask's `Security` with these files in every role, or raise a `Failure`."""
        from distributed import Security

        class ForJobs(Security):
            def get_tls_config_for_role(self, role: str) -> dict[str, Any]:
                config = super().get_tls_config_for_role(role)
                if role == "worker":  # dask-jobqueue pastes these into a shell script
                    return {key: shlex.quote(value) for key, value in config.items() if value}
                return config

        for name, path in self._asdict().items():
            if path is not None and not path.is_file():
                raise Failure(f"security.{name} is {path}, which does not exist.")
        files = {"tls_ca_file": str(self.ca_file)}
        for role in ("client", "scheduler", "worker"):
            files[f"tls_{role}_cert"] = str(self.cert)
            files[f"tls_{role}_key"] = str(self.key or self.cert)
        security = ForJobs(require_encryption=True, **files)
        try:
            security.get_connection_args("client")
        except OSError as error:
            raise Failure(
                f"the files of security cannot be used ({error}); they must be readable, in PEM "
                "format, and hold the authority's certificate, yours, and the key of yours."
            ) from None
        return security


def read_security(value: bool | dict[str, Any] | None, base: Path) -> Certificates | bool | None:
    """Return the files that a table names, starting from `base`; anything else as it is."""
    if not isinstance(value, dict):
        return value
    kinds = dict.fromkeys(Certificates._fields, TEXT)
    check_table(value, kinds, required=("ca_file", "cert"), prefix="security.")
    return Certificates(**{k: (base / Path(v).expanduser()).absolute() for k, v in value.items()})


@contextmanager
def temporary_certificates(parent: Path) -> Iterator[Certificates]:
    """Keep new certificates in a directory that only the user can read, while the context lasts.

    Left to itself, dask-jobqueue would remove its files only when they are collected as garbage.
    """
    from distributed import Security

    made = Security.temporary()
    parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".tls-", dir=parent.absolute()) as directory:
        path = Path(directory, "cluster.pem")
        path.touch(0o600)
        path.write_text(made.tls_worker_cert + made.tls_worker_key)
        yield Certificates(path, path)
