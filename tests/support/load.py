"""Writers that check every answer, in threads, for the length of a block."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import reknit
from tests.support.waiting import PATIENCE_S, wait_for


class Load:
    """Each writer has its own names, so each put must go on top of its last."""

    def __init__(self, prefix, token, *addresses, sizes=(32, 32, 32, 100_000)):
        self.values, self.rounds, self.longest_wait_s = {}, [0] * len(addresses), 0
        self._prefix, self._sizes, self._stopping = prefix, sizes, threading.Event()
        self._clients = [reknit.Client(a, token, retry_s=PATIENCE_S) for a in addresses]

    def __enter__(self):
        self._pool = ThreadPoolExecutor(len(self._clients))
        self._writers = [self._pool.submit(self._write, n) for n in range(len(self._clients))]
        self.wait_for_more()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._pool.shutdown()
        for client, writer in zip(self._clients, self._writers, strict=True):
            client.close()
            writer.result()

    def wait_for_more(self, count=3):
        def has_gone_on():
            for writer in filter(lambda writer: writer.done(), self._writers):
                writer.result()
            return all(now >= then + count for now, then in zip(self.rounds, before, strict=True))

        before = list(self.rounds)
        wait_for(has_gone_on, "more requests to succeed")

    def _write(self, number):
        client, versions = self._clients[number], {}
        while not self._stopping.wait(0.2):
            place = self.rounds[number] % len(self._sizes)
            name, value = f"{self._prefix}/{number}/{place}", os.urandom(self._sizes[place])
            began = time.monotonic()
            versions[name] = client.put(name, value, if_version=versions.get(name, 0)).version
            assert client.get(name) == value
            self.longest_wait_s = max(self.longest_wait_s, time.monotonic() - began)
            self.values[f"{name}?version={versions[name]}"] = value
            self.rounds[number] += 1
