"""How Dask's workers add up their sums, by sending them straight to each other.

In each *round*, every worker sends its part to a *host*, which is one of them, and gets back the
total. A large array is cut into a piece for each worker to host, so no worker's traffic grows with
the number of workers.
"""

import asyncio
import pickle
import threading
from collections.abc import Callable, Coroutine, Sequence
from concurrent import futures
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from distributed import Worker
from distributed.protocol import to_serialize

from cdemodels._base.types import Array
from cdemodels.errors import CDEError

HANDLER = "cdemodels_exchange"
ROWS_RELEASED = "The rows have been released."
_PIECE_BYTES = 2**20
# A round makes several copies of its arrays, and each connection keeps its last message.
_ROUND_BYTES = 2**25
# How often a waiting worker checks whether it should stop.
_CHECK_SECONDS = 0.1


class Stopped(CDEError):
    """The client has released these rows, or a worker cannot be reached."""


class OutOfStep(CDEError):
    """The workers did not all do the same thing, as when one of them has failed."""


def out_of_step(reason: str) -> OutOfStep:
    return OutOfStep(
        f"The workers fell out of step. {reason} They must all have the same processor, and the "
        "same versions of cdemodels, NumPy and numba."
    )


@dataclass
class Traffic:
    """One worker's rounds, and the bytes that it sent to others and that they answered with."""

    rounds: int = 0
    sent: int = 0
    received: int = 0


class Host:
    """The rounds that are waiting at one worker. Only its event loop touches them."""

    def __init__(self) -> None:
        self.stop = threading.Event()
        self._rounds: dict[str, tuple[dict[int, Any], asyncio.Future[Any]]] = {}

    async def meet(self, key: str, rank: int, size: int, label: str, parts: Sequence[Array]) -> Any:
        """The sums, or all the parts in the workers' order, or else a text that says why not."""
        if key not in self._rounds:
            self._rounds[key] = {}, asyncio.get_running_loop().create_future()
        arrived, answer = self._rounds[key]
        arrived[rank] = label, parts
        if len(arrived) == size:
            del self._rounds[key]
            labels, by_worker = zip(*(arrived[worker] for worker in range(size)), strict=True)
            if len(set(labels)) > 1:
                answer.set_result(f"They asked to {', and to '.join(dict.fromkeys(labels))}.")
            elif label.startswith("add"):
                answer.set_result([reduce(np.add, own) for own in zip(*by_worker, strict=True)])
            else:
                answer.set_result([own[0] for own in by_worker])
        return await asyncio.shield(answer)

    def close(self) -> None:
        for _, answer in self._rounds.values():
            answer.set_result(ROWS_RELEASED)
        self._rounds.clear()


@dataclass
class DaskWorkers:
    """All the workers, as one of them sees them during one call from the client.

    `token` names the rows, `call` numbers the call, and `host` and `loop` are this worker's.
    """

    worker: Worker
    addresses: Sequence[str]
    token: str
    call: int
    host: Host
    loop: asyncio.AbstractEventLoop
    traffic: Traffic = field(default_factory=Traffic)

    def add(self, label: str, arrays: Sequence[Array]) -> None:
        flats = [np.ascontiguousarray(array).reshape(-1) for array in arrays]
        label = f"add {label!r} {[(array.shape, array.dtype.name) for array in arrays]}"
        n_rounds = 1 + sum(flat.nbytes for flat in flats) // _ROUND_BYTES
        for parts in zip(*(np.array_split(flat, n_rounds) for flat in flats), strict=True):
            self._add_at_once(label, parts)
        for array, flat in zip(arrays, flats, strict=True):
            if not np.shares_memory(array, flat):
                array[...] = flat.reshape(array.shape)

    def _add_at_once(self, label: str, flats: Sequence[Array]) -> None:
        pieces: list[list[Array]] = [[] for _ in self.addresses]
        for flat in flats:
            count = min(1 + flat.nbytes // _PIECE_BYTES, len(pieces))
            for own, piece in zip(pieces, np.array_split(flat, count), strict=False):
                own.append(piece)
        hosted = [own for own in pieces if own]
        for own, totals in zip(hosted, self._round(label, hosted), strict=True):
            for piece, total in zip(own, totals, strict=True):
                piece[:] = total

    def gather(self, label: str, value: Any) -> list[Any]:
        packed = np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8)
        return [pickle.loads(own.data) for own in self._round(f"gather {label!r}", [[packed]])[0]]

    def _round(self, label: str, by_host: list[list[Array]]) -> list[Any]:
        """The first worker hosts a part of every round, so it sees any labels that differ."""
        self.traffic.rounds += 1
        self._check()
        if len(self.addresses) == 1:
            return by_host
        rank, size = self.addresses.index(self.worker.address), len(self.addresses)
        key = f"{self.call} {self.traffic.rounds}"

        async def ask(host: int, parts: list[Array]) -> Any:
            if host == rank:
                answer = await self.host.meet(key, rank, size, label, parts)
            else:
                send = getattr(self.worker.rpc(self.addresses[host]), HANDLER)
                # A view would keep its whole array alive with the message.
                copies = [to_serialize(own.copy()) for own in parts]
                answer = await send(
                    token=self.token, key=key, rank=rank, size=size, label=label, parts=copies
                )
            if isinstance(answer, str):
                raise out_of_step(answer)
            if host != rank:
                self.traffic.sent += sum(part.nbytes for part in parts)
                self.traffic.received += sum(part.nbytes for part in answer)
            return answer

        async def ask_all() -> list[Any]:
            return await asyncio.gather(*(ask(*own) for own in enumerate(by_host)))

        return self._wait(ask_all)

    def _wait(self, work: Callable[[], Coroutine[Any, Any, Any]]) -> Any:
        pending = asyncio.run_coroutine_threadsafe(work(), self.loop)
        try:
            while not futures.wait([pending], _CHECK_SECONDS).done:
                self._check()
            return pending.result()
        except (OSError, futures.CancelledError) as error:
            raise Stopped(f"Another worker cannot be reached: {error}") from None
        finally:
            pending.cancel()

    def _check(self) -> None:
        if self.host.stop.is_set():
            raise Stopped(ROWS_RELEASED)
