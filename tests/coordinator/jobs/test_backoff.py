from reknit_coordinator.jobs.backoff import Backoff


def test_the_pause_grows_to_its_bound_and_ends_with_a_success(monkeypatch):
    now = [0]
    monkeypatch.setattr("reknit_coordinator.jobs.backoff.monotonic", lambda: now[0])
    backoff, pauses = Backoff((1, 20), factor=4), []
    for has_failed in (True, True, True, True, False, True):
        backoff.record(has_failed=has_failed)
        began = now[0]
        while not backoff.is_over:
            now[0] += 1
        pauses.append(now[0] - began)
    assert pauses == [1, 4, 16, 20, 0, 1]
