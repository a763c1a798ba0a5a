"""The plugin by which a Dask worker holds shares of models' rows, and answers the other workers."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from distributed import Worker, WorkerPlugin, get_worker
from distributed.protocol import to_serialize

from cdemodels._base.types import Array
from cdemodels.cluster.exchange import HANDLER, ROWS_RELEASED, Host, Stopped
from cdemodels.formula import Design
from cdemodels.results.records import PreparedRows


class Share:
    """One worker's rows of one model.

    `raw` is the design as it arrives from the shuffle, with each row's place in the whole table.
    It is replaced by `prepared`.
    """

    def __init__(self, raw: tuple[Design, Array]) -> None:
        self.host = Host()
        self.raw: tuple[Design, Array] | None = raw
        self.prepared: PreparedRows | None = None
        self.progress: Callable[[], tuple[str, float]] | None = None


class SharesPlugin(WorkerPlugin):
    """Each worker has its own copy, even if the workers are threads of one process."""

    name = "cdemodels"
    # Registering it again must not replace it, as other models' rows would be lost.
    idempotent = True

    def setup(self, worker: Worker) -> None:
        self.shares: dict[str, Share] = {}
        self.loop = asyncio.get_running_loop()
        # This is also how Dask's own shuffle plugin lets workers send data to each other.
        worker.handlers[HANDLER] = self.meet

    def teardown(self, worker: Worker) -> None:
        del worker.handlers[HANDLER]
        for token in list(self.shares):
            self.drop(token)

    async def meet(self, token: str, parts: list[Array], **header: Any) -> Any:
        """`Host.meet`, for another worker."""
        if (share := self.shares.get(token)) is None:
            return ROWS_RELEASED
        answer = await share.host.meet(parts=parts, **header)
        return answer if isinstance(answer, str) else list(map(to_serialize, answer))

    def drop(self, token: str) -> None:
        """Free a share, and stop any work on it. Any thread may call this."""
        if (share := self.shares.pop(token, None)) is not None:
            share.host.stop.set()
            share.raw = share.prepared = None
            with suppress(RuntimeError):  # The worker has closed.
                self.loop.call_soon_threadsafe(share.host.close)


def own_plugin() -> SharesPlugin:
    """That of the worker which runs this task."""
    plugin = get_worker().plugins.get(SharesPlugin.name)
    if not isinstance(plugin, SharesPlugin):
        raise Stopped("The cdemodels plugin is not registered on this worker.")
    return plugin


def own_share(token: str) -> Share:
    if (share := own_plugin().shares.get(token)) is None:
        raise Stopped(ROWS_RELEASED)
    return share
