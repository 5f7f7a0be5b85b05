"""Long pieces of work in threads of the client, while the board stays fresh and Ctrl-C prompt."""

from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import TypeVar

from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.runner import Runner

PUBLISH_SECONDS = 0.5
Value = TypeVar("Value")


def side_by_side(
    works: Mapping[str, Callable[[], Value]], room_for: Callable[[int], int], runner: Runner, board: Board
) -> Generator[tuple[str, Future[Value]], None, None]:
    """Each work's name and future, as it ends. ``room_for(threads)`` of them are in flight, in their order.

    Close the iterator to stop those that are.
    """
    waiting, flying = list(works), dict[Future[Value], str]()
    board.threads = runner.threads()
    room = room_for(board.threads)
    with ThreadPoolExecutor(max(1, len(waiting)), "work") as pool:
        try:
            while waiting or flying:
                if (threads := runner.threads()) != board.threads:  # a batch cluster grows and shrinks
                    board.threads, room = threads, room_for(threads)
                while waiting and len(flying) < room:
                    name = waiting.pop(0)
                    flying[pool.submit(works[name])] = name
                for future in wait(flying, PUBLISH_SECONDS, FIRST_COMPLETED).done:
                    yield flying.pop(future), future
                for address in runner.departed():
                    board.log(f"The worker {address} has stopped; any task that it was running is run again.")
                board.publish()
        except BaseException:
            runner.halt.set()
            raise


def while_publishing(work: Callable[[], Value], runner: Runner, board: Board) -> Value:
    """Do one piece of work."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work)
        try:
            while not wait([future], PUBLISH_SECONDS).done:
                board.threads = runner.threads()
                board.publish()
        except BaseException:
            runner.halt.set()
            raise
        return future.result()
