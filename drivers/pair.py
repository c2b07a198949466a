"""The readers of a dual six-port's two junctions, as one reader with eight channels."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TypeVar

from sixport_daq.core.errors import InputError, InstrumentError
from sixport_daq.core.messages import Message
from sixport_daq.core.readings import DETECTORS
from sixport_daq.drivers.interfaces import Detectors, Generator, Step, Sweeper, Swept
from sixport_daq.drivers.serial_adc import SerialAdc

T = TypeVar("T")
D = TypeVar("D", bound=Detectors)


class DetectorPair(Detectors, Sweeper):
    def __init__(self, readers: Sequence[Detectors]) -> None:
        if len(readers) != 2 or readers[0] is readers[1] or not all(isinstance(one, Detectors) for one in readers):
            raise InputError("give two different Detectors, port 1's first; or one whose `read` gives eight numbers.")
        self.readers = first, second = readers
        if (first.law, first.unit) != (second.law, second.unit):
            raise InputError(
                f"port 1 has {first.law} detectors read in {first.unit}, and port 2 {second.law} detectors in "
                f"{second.unit}. Both six-ports need the same kind: check `law` of each."
            )
        self.law, self.unit = first.law, first.unit
        self.ranges = [volts for volts in first.ranges if volts in second.ranges]
        self._saturated = False
        self._boards = [reader for reader in readers if isinstance(reader, SerialAdc)]

    def _each(self, action: Callable[[Detectors], T]) -> list[T]:
        return self._by_port(self.readers, action)

    @staticmethod
    def _by_port(readers: Sequence[D], action: Callable[[D], T]) -> list[T]:
        results = []
        for port, reader in enumerate(readers, 1):
            try:
                results.append(action(reader))
            except InstrumentError as problem:
                raise InstrumentError(Message(f"port {port}: ", str(problem))) from problem
        return results

    def open(self) -> None:
        self._each(lambda reader: reader.open())
        self.identity = " and ".join(reader.identity or type(reader).__name__ for reader in self.readers)
        self.settings = {f"port{port}": dict(reader.settings) for port, reader in enumerate(self.readers, 1)}
        self.full_scale = max(reader.full_scale for reader in self.readers)
        self.offers = [key for key in self.readers[0].offers if key in self.readers[1].offers]

    def close(self) -> None:
        with ExitStack() as both:
            for reader in self.readers:
                both.callback(reader.close)

    def zero(self) -> None:
        self._each(lambda reader: reader.zero())

    def prepare(self, frequency: float) -> None:
        self._each(lambda reader: reader.prepare(frequency))

    def trigger(self) -> None:
        self._each(lambda reader: reader.trigger())

    def read(self) -> Sequence[float]:
        halves = self._each(lambda reader: list(reader.read()))
        self._saturated = False
        for reader, values in zip(self.readers, halves, strict=True):
            if len(values) != len(DETECTORS):
                raise InstrumentError(f"{type(reader).__name__}: `read` gave {len(values)} numbers, not four.")
            self._saturated |= any(abs(value) >= reader.full_scale for value in values)  # the ranges may differ
        return [*halves[0], *halves[1]]

    def longest_run(self, generator: Generator) -> int:
        """Two of our boards can keep step with each other."""
        if len(boards := self._boards) < 2:
            return 0
        return min(self._by_port(boards, lambda one: one.longest_paired_run(generator, boards[one is boards[0]])))

    def start_run(self, generator: Generator, moves: Sequence[Step | None]) -> None:
        leader = next(board for board in self._boards if board.steps(generator))
        self._by_port(self._boards, lambda board: board.start_run(generator, moves, board is leader))

    def finish_run(self) -> list[Swept]:
        halves = self._by_port(self._boards, lambda board: board.finish_run())
        return [Swept([*one.values, *two.values], [*one.flags, *two.flags]) for one, two in zip(*halves, strict=True)]

    def status(self) -> Sequence[str]:
        return [*self.readers[0].status(), *self.readers[1].status(), *["saturated"] * self._saturated]

    def temperature(self) -> float | None:
        """Readings have one temperature: the mean, if both have a thermometer."""
        shown = [celsius for celsius in self._each(lambda reader: reader.temperature()) if celsius is not None]
        return sum(shown) / len(shown) if shown else None
