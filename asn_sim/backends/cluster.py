"""Joins the user's Ray cluster, whose settings stay as they are."""

import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

from asn_sim.backends.instance import start, variables
from asn_sim.errors import InputError

CONNECT_SECONDS = 5


@contextmanager
def joined(address: str) -> Iterator[None]:
    _reach(address)
    with variables({}):
        import ray

        try:
            try:
                start(address=address)
            except Exception as error:
                raise InputError(f"--address {address}: Ray cannot join it: {error}") from error
            yield
        finally:
            ray.shutdown()


def installation_check(modules: tuple[str, ...]) -> Callable[[], str | None]:
    """A function that says how a worker's installation differs from this one, if it does.

    It is defined here and uses nothing from outside itself, so it travels by value and runs where
    asn-sim is missing.
    """

    def identity() -> str:
        import hashlib
        from pathlib import Path

        from asn_sim import version

        package, code = Path(version.__file__).parent, hashlib.sha256()
        for file in sorted(package.rglob("*.py")):
            if "examples" not in file.relative_to(package).parts:
                code.update(file.read_bytes().replace(b"\r\n", b"\n"))
        return f"asn-sim {version.__version__} (code {code.hexdigest()[:8]})"

    wanted = identity()

    def difference() -> str | None:
        import importlib.util
        import platform

        worker, advice = f"a worker on {platform.node()}", f"install {wanted} on every Ray node"
        try:
            found = identity()
        except ImportError as error:
            return f"{worker} lacks asn-sim ({error}); {advice}"
        if found != wanted:
            return f"{worker} has another version, {found}; {advice}"
        missing = [name for name in modules if importlib.util.find_spec(name) is None]
        return f"{worker} lacks {', '.join(missing)}, which this run needs" if missing else None

    return difference


def check_nodes(difference: Callable[[], str | None]) -> None:
    """Check each Ray node that can get work, before any starts."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    probe = ray.remote(num_cpus=0)(difference)
    answers = [
        probe.options(
            scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], True)
        ).remote()
        for node in ray.nodes()
        if node["Alive"] and node["Resources"].get("CPU")
    ]
    if problems := [problem for problem in ray.get(answers) if problem]:
        raise InputError(*problems)


def _reach(address: str) -> None:
    """Ray itself tries for minutes before it gives up on a wrong address."""
    if address == "auto":
        return
    if "://" in address:
        raise InputError(
            f"--address {address}: Ray Client cannot stream results; run asn-sim on a node of the "
            "cluster with --address auto"
        )
    try:
        parts = urlsplit(f"//{address}")
        if not parts.hostname or parts.port is None:
            raise ValueError("it should be HOST:PORT, auto or slurm")
        socket.create_connection((parts.hostname, parts.port), CONNECT_SECONDS).close()
    except (OSError, ValueError) as error:
        raise InputError(f"--address {address}: no Ray cluster answers there: {error}") from None
