"""All of a run's chance, from its seed."""

from blake3 import blake3


class Dice:
    """A random stream that is the same for a seed on every platform and Python version."""

    def __init__(self, seed):
        self._stream, self._used, self._pool = blake3(str(seed).encode()), 0, []

    def bytes(self, size):
        self._used += size
        return self._stream.digest(size, seek=self._used - size)

    def between(self, low, high):
        if not self._pool:
            self._pool = memoryview(self.bytes(4096)).cast("I").tolist()
        return low + (high - low) * self._pool.pop() / 2**32

    def chance(self, probability):
        return self.between(0, 1) < probability

    def pick(self, options):
        return options[int(self.between(0, len(options)))]

    def some(self, options, probability=0.5):
        return [option for option in options if self.chance(probability)]
