"""Delivery of the workers' reports to the run that they belong to."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client

_listeners: dict[str, dict[str, Callable[[str, bytes], None]]] = {}
_lock = threading.Lock()


def topic_of(client: Client) -> str:
    """Name the topic that a client's runs share: a scheduler never forgets a topic."""
    return f"dfo-engine-{client.id}"


@contextmanager
def listening(client: Client, run: str, listener: Callable[[str, bytes], None]) -> Iterator[None]:
    """Call `listener(task key, reports)`, in the client's thread, for each event of `run`."""
    topic = topic_of(client)

    def route(event: tuple[float, Any]) -> None:
        addressee, key, reports = event[1]
        if receiver := _listeners.get(topic, {}).get(addressee):
            receiver(key, reports)

    with _lock:
        if topic not in _listeners:
            client.subscribe_topic(topic, route)
        _listeners.setdefault(topic, {})[run] = listener
    try:
        yield
    finally:
        with _lock:
            del _listeners[topic][run]
            if not _listeners[topic]:
                del _listeners[topic]
                with suppress(Exception):  # the client may have closed
                    client.unsubscribe_topic(topic)
