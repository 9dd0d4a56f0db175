"""The dask cluster that a study names: a scheduler that is running, or batch jobs to submit."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from dfo_engine.cli.batch_jobs import TYPES, Jobs, submit
from dfo_engine.cli.exit_codes import ExitCode, Failure
from dfo_engine.cli.security import EXAMPLE, SECURITY, Certificates, read_security
from dfo_engine.external.keys import INTEGER, TEXT, Kind, check_table

#: The keys of [cluster] that do not go to dask-jobqueue as they are.
OWN_KEYS = {
    "type": Kind(f"one of {', '.join(map(repr, TYPES))}", lambda value: value in list(TYPES)),
    "jobs": Kind("a positive whole number", lambda value: INTEGER.accepts(value) and value > 0),
    # dask replaces a job that ends only if it held one worker.
    "processes": Kind("1, or left out: each core gets a process anyway", lambda value: value == 1),
    "log_directory": TEXT,
    "security": SECURITY,
}
_PLACES = {
    "scheduler": TEXT,
    "scheduler_file": TEXT,
    "cluster": Kind('a table, [cluster], with type = "slurm"', lambda v: isinstance(v, dict)),
}
CLUSTER_KEYS = {**_PLACES, "security": SECURITY}


class Cluster(NamedTuple):
    """What a study says of its cluster."""

    #: A scheduler's address or file, or the batch jobs to submit.
    place: str | Path | Jobs | None
    security: Certificates | bool | None


def read_cluster(table: dict[str, Any], study: Path) -> Cluster:
    """Return the cluster that a study names, if any, with its certificates."""
    if len(given := [key for key in _PLACES if key in table]) > 1:
        raise ValueError(f"{' and '.join(given)} each name a cluster; keep one.")
    place, security = table.get("scheduler"), table.get("security")
    if "scheduler_file" in table:
        place = study.parent / Path(table["scheduler_file"]).expanduser()
    if "cluster" in table:
        options = dict(table["cluster"])
        own = {key: options.pop(key) for key in OWN_KEYS if key in options}
        check_table(own, OWN_KEYS, required=("type", "jobs"), prefix="cluster.")
        if "security" in own and "security" in table:
            raise ValueError("security stands both above and below [cluster]; keep one.")
        logs = study.parent / Path(own.get("log_directory", f"{study.stem}-jobs")).expanduser()
        options |= {"processes": 1, "log_directory": str(logs.absolute())}
        place, security = Jobs(own["type"], own["jobs"], options), own.get("security", security)
    elif security is True:
        raise ValueError(
            f"security is true, but only [cluster] makes certificates; write {EXAMPLE}"
        )
    return Cluster(place, read_security(security, study.parent))


@contextmanager
def client_of(cluster: Cluster, address: str | None = None) -> Iterator[Any]:
    """Give a client of `address` or else of `cluster`, or None. Leaving cancels the jobs."""
    place, security = address or cluster.place, cluster.security
    if place is None:
        yield None
    else:
        opened = submit(place, security) if isinstance(place, Jobs) else _connect(place, security)
        with opened as client:
            yield client


def _connect(place: str | Path, certificates: Certificates | bool | None) -> Any:
    from distributed import Client

    is_file = isinstance(place, Path)
    key = "scheduler_file" if is_file else "scheduler"
    if is_file and not Path(place).is_file():  # dask would wait for it in silence
        raise Failure(
            f"scheduler_file {place} does not exist. Start the scheduler first, with: "
            f"dask scheduler --scheduler-file {place}",
            ExitCode.FAILED,
        )
    security = certificates.load() if isinstance(certificates, Certificates) else None
    try:
        address = json.loads(Path(place).read_bytes())["address"] if is_file else place
        if security is not None:
            scheme, _, rest = str(address).rpartition("://")
            if scheme not in ("", "tls", "wss"):
                raise Failure(
                    f"the study has security, but the scheduler at {address} does not use TLS. "
                    "Start it with certificates, so that its address begins with tls://."
                )
            address = f"{scheme or 'tls'}://{rest}"
        return Client(address, security=security, set_as_default=False)
    except (ValueError, TypeError, KeyError) as error:
        if "ssl_context" in str(error):
            raise Failure(f"the scheduler at {place} uses TLS. Add {EXAMPLE}") from None
        kind = "a file that dask wrote" if is_file else "an address such as 'tcp://host:8786'"
        raise Failure(f"{key} is {str(place)!r} ({error}); it must be {kind}.") from None
    except OSError as error:
        also = " If it is running, it does not accept the certificates." * (security is not None)
        raise Failure(
            f"no dask scheduler answers at {place} ({error}). Start one, or correct {key}.{also}",
            ExitCode.FAILED,
        ) from None
