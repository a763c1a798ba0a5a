"""A team whose members are Dask's workers, which send each other their sums directly.

In each round a member sends its part to a *host*, and the answer is the total. A large array is cut
into a piece for each member to host, so no member's traffic grows with the size of the team.
"""

import asyncio
import pickle
import threading
from collections.abc import Callable, Coroutine, Sequence
from concurrent import futures
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from distributed.protocol import to_serialize

from cdemodels._base.types import Array
from cdemodels.errors import CDEError

HANDLER = "cdemodels_exchange"
_PIECE_BYTES = 2**20
# A round makes several copies of its arrays, and each connection keeps its last message.
_ROUND_BYTES = 2**25
_PATIENCE_SECONDS = 0.1


class Stopped(CDEError):
    """The client has let these rows go, or a member cannot be reached."""


class OutOfStep(CDEError):
    """The members did not all ask for the same sum, as when one of them has failed."""


@dataclass
class Traffic:
    """One member's rounds, and the bytes that it sent to others and that they answered with."""

    rounds: int = 0
    sent: int = 0
    received: int = 0


class Host:
    """The rounds that wait at one worker. Only its event loop touches them."""

    def __init__(self) -> None:
        self._rounds: dict[str, tuple[dict[int, Any], asyncio.Future[Any]]] = {}

    async def meet(
        self, key: str, rank: int, size: int, purpose: str, parts: Sequence[Array]
    ) -> Any:
        """The sums, or all the parts in the members' order. None if their purposes differ."""
        if key not in self._rounds:
            self._rounds[key] = {}, asyncio.get_running_loop().create_future()
        arrived, answer = self._rounds[key]
        arrived[rank] = purpose, parts
        if len(arrived) == size:
            del self._rounds[key]
            purposes, by_member = zip(*(arrived[member] for member in range(size)), strict=True)
            if len(set(purposes)) > 1:
                answer.set_result(None)
            elif purpose.startswith("add"):
                answer.set_result([reduce(np.add, own) for own in zip(*by_member, strict=True)])
            else:
                answer.set_result([own[0] for own in by_member])
        return await asyncio.shield(answer)

    def close(self) -> None:
        for _, answer in self._rounds.values():
            answer.set_result(None)
        self._rounds.clear()


class WorkerTeam:
    """One member's end, for one call. `token` names the rows, whose `Host` each worker finds."""

    def __init__(
        self, worker: Any, addresses: Sequence[str], token: str, call: int, stop: threading.Event
    ) -> None:
        self.worker, self.addresses, self.token, self.call = worker, addresses, token, call
        self.rank, self.stop, self.traffic = addresses.index(worker.address), stop, Traffic()

    def add(self, label: str, arrays: Sequence[Array]) -> None:
        flats = [np.ascontiguousarray(array).reshape(-1) for array in arrays]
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
        purpose = f"add {label} {[(flat.size, flat.dtype.char) for flat in flats]}"
        hosted = [own for own in pieces if own]
        for own, totals in zip(hosted, self._round(purpose, hosted), strict=True):
            for piece, total in zip(own, totals, strict=True):
                piece[:] = total

    def gather(self, label: str, value: Any) -> list[Any]:
        packed = np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8)
        return [pickle.loads(own.data) for own in self._round(f"gather {label}", [[packed]])[0]]

    def _round(self, purpose: str, by_host: list[list[Array]]) -> list[Any]:
        self.traffic.rounds += 1
        if len(self.addresses) == 1:
            self._check()
            return by_host
        key = f"{self.call} {self.traffic.rounds}"

        async def ask(host: int, parts: list[Array]) -> Any:
            header = {"token": self.token, "key": key, "rank": self.rank, "purpose": purpose}
            header["size"] = len(self.addresses)
            if host == self.rank:
                answer = await self.worker.handlers[HANDLER](**header, parts=parts, is_local=True)
            else:
                send = getattr(self.worker.rpc(self.addresses[host]), HANDLER)
                # A view would keep its whole array alive with the message.
                answer = await send(**header, parts=[to_serialize(own.copy()) for own in parts])
            if answer is None:
                raise OutOfStep(
                    "The workers fell out of step. They must all have the same processor, and the "
                    "same versions of cdemodels, NumPy and numba."
                )
            if host != self.rank:
                self.traffic.sent += sum(part.nbytes for part in parts)
                self.traffic.received += sum(part.nbytes for part in answer)
            return answer

        async def ask_all() -> list[Any]:
            return await asyncio.gather(*(ask(*own) for own in enumerate(by_host)))

        return self._wait(ask_all)

    def _wait(self, work: Callable[[], Coroutine[Any, Any, Any]]) -> Any:
        self._check()
        pending = asyncio.run_coroutine_threadsafe(work(), self.worker.loop.asyncio_loop)
        try:
            while not futures.wait([pending], _PATIENCE_SECONDS).done:
                self._check()
            return pending.result()
        except (OSError, futures.CancelledError) as error:
            raise Stopped(f"Another worker cannot be reached: {error}") from None
        finally:
            pending.cancel()

    def _check(self) -> None:
        if self.stop.is_set():
            raise Stopped("The rows were let go.")
