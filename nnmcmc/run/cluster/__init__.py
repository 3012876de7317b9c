"""Spreading solves over Ray. Only ``Workers`` loads without it."""

from dataclasses import dataclass

from nnmcmc.util.errors import InputError, require_count


@dataclass(frozen=True)
class Workers:
    """Say how many Ray workers a run's solves are spread over, and on which cluster. See docs/scaling.md.

    Args:
        count: the most solves at once.
        address: of a running cluster's head, as ``"host:port"`` or ``"auto"``. By default the cluster that this
            process has joined, or that of ``RAY_ADDRESS``; failing those, a new one on this machine's loopback.
        threads: the cores of each worker.

    Example:
        >>> workers = nnmcmc.Workers(8, threads=2)
        >>> result = nnmcmc.sample(posterior, chains=8, workers=workers)
    """

    count: int
    address: str | None = None
    threads: int = 1

    def __post_init__(self) -> None:
        require_count("The number of workers", self.count)
        require_count("threads", self.threads)
        if self.address is not None and not isinstance(self.address, str):
            raise InputError(f'address must be text such as "10.0.0.1:6379", not {self.address!r}.')
