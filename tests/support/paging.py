"""Pages through a listing while names are added, rewritten and deleted all through it."""

import threading
from concurrent.futures import ThreadPoolExecutor

from tests.support.waiting import PATIENCE_S


def page_through_while_writing(cluster, count, page):
    """Raises unless each lasting name comes once, in order. Returns the writes made meanwhile."""
    lasting = [f"paged/{number:06}" for number in range(count)]
    listed, written, stop = [], threading.Semaphore(0), threading.Event()

    def churn():
        turn = 0
        while not stop.is_set():
            turn += 1
            name = lasting[turn * 7919 % count]
            cluster.store({name: b"again", f"{name}-passing": b""})
            cluster.delete(f"{lasting[(turn - 2) * 7919 % count]}-passing")
            written.release()
        return 3 * turn

    with ThreadPoolExecutor(16) as threads:
        list(threads.map(lambda name: cluster.store({name: b""}), lasting))
        writer, after = threads.submit(churn), ""
        try:
            while after is not None:
                assert written.acquire(timeout=PATIENCE_S), writer.exception(0)
                query = {"prefix": "paged/", "after": after, "limit": page}
                answer = cluster.http.get("/api/v1/secrets", params=query).json()
                listed += [secret["name"] for secret in answer["secrets"]]
                after = answer["next"]
        finally:
            stop.set()
    assert listed == sorted(set(listed))
    assert [name for name in listed if not name.endswith("-passing")] == lasting
    return writer.result()
