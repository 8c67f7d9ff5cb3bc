"""Points in flight: any number are handed out, and their values come late, out of order or never.

Every value counts at once. The distribution is updated after each `popsize` of them. A point that
was drawn before the last update is traced back to a step from the present mean and shortened
(Hansen 2011). It keeps its negative weight: without that an ellipsoid costs a quarter more.

Traced steps all lean towards the old mean, which makes some variants diverge. Those take a late
point with the z that it was drawn from (Glasmachers 2013): a little slower, but without that bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, nan

import numpy as np

from .._kernels.noise import reevaluations
from .._kernels.variables import TINY
from .._native.jit import Floats
from .._problem.constraints import Row
from .injection import check_point, steps_to
from .mapping import to_search
from .procedure import Probed, widened
from .search import Search

# Updates that a point may lag behind. Older ones pull the mean back and make a run fail. With over
# two generations in flight even this is too much, and it is one less.
_OLDEST = 2
_KEPT = 1_000_000  # numbers held for points that may never be told, but a thousand points at least
_ROUNDED = 5e-3  # relative: a point with three digits
STOCK, OUT, TOLD = range(3)


@dataclass(eq=False)
class Ticket:
    """A drawn point, from before it is handed out until it has been learnt from."""

    state: int
    born: int  # the updates before it was drawn
    pair: int  # with noise: k for a point that is evaluated again, and -k for the repeat
    foreign: bool
    value: float
    x: Floats
    t: Floats  # in the coordinates of the search
    z: Floats
    y: Floats
    g: Floats


class Flight:
    def __init__(self, search: Search) -> None:
        self._search, self._epoch = search, search.epoch
        self._updates = self._pairs = 0
        self._stock: list[Ticket] = []
        self._out: dict[bytes, list[Ticket]] = {}
        self._told: list[Ticket] = []
        # For each required point: its value and g, and how many values came since it went out.
        self._points, self._round = np.zeros((0, 0)), np.zeros((0, 0))
        self._waited = np.zeros(0)
        batch = search.run.batch
        if batch.end:  # a batch from `Optimizer.ask()` is already out
            waiting = batch.end
            self._stock = self._tickets()[:waiting] if search.sampling else []
            batch.start = batch.end = 0
            self.ask(len(self._stock) if search.sampling else len(self._required()))

    def _all(self) -> list[Ticket]:
        return [*self._stock, *(t for same in self._out.values() for t in same), *self._told]

    def _m(self) -> int:
        return int(self._search.run.penalty.equal.size)

    def _tickets(self) -> list[Ticket]:
        """For the batch's generation. A repeat follows its original, so they return together."""
        dist, batch = self._search.run.dist, self._search.run.batch
        n, lam, rows = dist.n, batch.lam, max(batch.end, batch.lam)
        X, Z, Y = batch.X[:rows].copy(), batch.Z[:rows, :n].copy(), batch.Y[:rows, :n].copy()
        T, g = dist.mean[:n] + dist.sigma * dist.D[:n] * Y, np.zeros(self._m())
        tickets = []
        for i in range(lam):
            pair = self._pairs + i + 1 if lam + i < rows else 0
            for row, mark in [(i, pair), (lam + i, -pair)] if pair else [(i, 0)]:
                foreign = bool(batch.injected[i])
                tickets.append(
                    Ticket(
                        STOCK, self._updates, mark, foreign, nan, X[row], T[row], Z[row], Y[row], g
                    )
                )
        self._pairs += rows - lam
        return tickets

    def _refresh(self) -> None:
        """What was drawn before a restart says nothing about the run after it."""
        if self._epoch != self._search.epoch:
            self._epoch, self._updates = self._search.epoch, self._updates + _OLDEST + 1
            self._stock, self._told = [], []

    def _required(self) -> Floats:
        required = self._search.required()
        if required is None:
            return self._points[:0]
        if not np.array_equal(required, self._points):
            self._points, self._waited = required.copy(), np.full(len(required), inf)
            self._round = np.full((len(required), 1 + self._m()), nan)
        return self._points

    def unsent(self) -> int:
        """How many of the required points have not been handed out."""
        if not len(self._required()):
            return 0
        return int((np.isnan(self._round[:, 0]) & (self._waited == inf)).sum())

    def recall(self) -> None:
        """Forget the points that are out, as their values will never come."""
        self._out.clear()
        self._waited[:] = inf

    def ask(self, k: int) -> Floats:
        """k further points: first those that the search requires, then samples."""
        search, required = self._search, self._required()
        self._refresh()
        X = np.empty((k, search.settings.space.x0.size))
        count = 0
        if len(required):
            # A required point that does not come back while so many others do is sent again.
            patience = 4 * max(search.run.batch.lam, k)
            due = np.flatnonzero(np.isnan(self._round[:, 0]) & (self._waited > patience))[:k]
            X[: due.size], self._waited[due], count = required[due], 0, due.size
        for i in range(count, k):
            if not self._stock:
                search.draw()
                self._stock, search.run.batch.end = self._tickets(), 0
            ticket = self._stock.pop(0)
            ticket.state, X[i] = OUT, ticket.x
            self._out.setdefault(ticket.x.tobytes(), []).append(ticket)
        while len(self._out) > max(1000, k, _KEPT // (4 * X.shape[1])):
            del self._out[next(iter(self._out))]
        return X

    def tell(self, X: Floats, values: Floats | list[float], rows: Sequence[Row]) -> None:
        """Take the values of any points. After an error nothing has changed."""
        search, m = self._search, self._m()
        for i, x in enumerate(X):
            if x.tobytes() not in self._out:
                check_point(search.settings.space, x, f"X[{i}]")
        G = search.tabulate(rows) if rows else np.zeros((len(X), 0))
        if m != self._m():
            self._round = widened(self._round, self._m())
            for ticket in self._all():
                ticket.g = np.full(self._m(), inf)
        for x, value, g in zip(X, values, G, strict=True):
            self._take(x, value, g)

    def _take(self, x: Floats, value: float, g: Floats) -> None:
        search = self._search
        self._refresh()
        required, value = self._required(), search.enter(x, value, g)
        self._waited += 1
        if (slot := self._slot(x)) is not None:
            self._round[slot] = value, *g
            if not np.isnan(self._round[:, 0]).any():
                self._points = self._points[:0]
                search.answer(required, Probed(self._round[:, 0], self._round[:, 1:]))
                self._refresh()
        else:
            self._keep(x, value, g)
        # The final mean stays final, and `maxiter` holds, whatever comes after them.
        while search.sampling and not (search.stop and search.settings.ends) and self._learn():
            self._refresh()
        search.decide()

    def _slot(self, x: Floats) -> int | None:
        """The required point that x answers. One that was never handed out may be such a point
        with fewer digits, as from a spreadsheet."""
        waiting = np.flatnonzero(np.isnan(self._round[:, 0])) if len(self._points) else ()
        if not len(waiting):
            return None
        points = self._points[waiting]
        gaps = (abs(points - x) / np.maximum(abs(points), TINY)).max(axis=1)
        if gaps.min() > 0:
            gaps[(self._waited[waiting] == inf) | (x.tobytes() in self._out)] = inf
        return int(waiting[gaps.argmin()]) if gaps.min() <= _ROUNDED else None

    def _keep(self, x: Floats, value: float, g: Floats) -> None:
        run, key = self._search.run, x.tobytes()
        if same := self._out.get(key):
            ticket = same.pop()  # the newest: an older twin may never come
            if not same:
                del self._out[key]
        else:
            t, none = to_search(run, x, run.dist.mean[: run.dist.n]).copy(), np.zeros(run.dist.n)
            ticket = Ticket(OUT, self._updates, 0, True, nan, x.copy(), t, none, none, g)
        ticket.state, ticket.value, ticket.g = TOLD, value, g
        oldest = _OLDEST - (len(self._out) > 2 * run.batch.lam)
        if ticket.born >= self._updates - oldest and self._search.sampling:
            self._told.append(ticket)

    def _learn(self) -> bool:
        """Update the distribution if there are points enough."""
        search, lam = self._search, self._search.run.batch.lam
        if len(self._told) < lam or len(points := [t for t in self._told if t.pair >= 0]) < lam:
            return False
        repeats = {-ticket.pair: ticket for ticket in self._told if ticket.pair < 0}
        chosen = sorted(points[:lam], key=lambda ticket: ticket.pair not in repeats)
        again = [repeats[t.pair] for t in chosen[: reevaluations(lam)] if t.pair in repeats]
        X, values, G = (
            np.array([vars(t)[key] for t in chosen + again]) for key in ("x", "value", "g")
        )
        steps = self._steps(chosen)
        self._told, self._stock, self._updates = points[lam:], [], self._updates + 1
        search.learn(X, Probed(values, G), *steps, [ticket.foreign for ticket in chosen])
        return True

    def _steps(self, tickets: list[Ticket]) -> tuple[Floats, Floats]:
        """z and y under the present distribution."""
        run, method = self._search.run, self._search.method
        n, lam = run.dist.n, len(tickets)
        Z, Y = np.array([t.z for t in tickets]), np.array([t.y for t in tickets])
        late = [row for row, t in enumerate(tickets) if t.born != self._updates and not t.foreign]
        if late and lam <= method.traces_late:
            Z[late], Y[late] = steps_to(run, method, np.array([tickets[row].t for row in late]))
        elif late and run.dist.U.size:
            Y[late] = np.einsum("ij,jk->ik", Z[late], run.dist.U[:n, :n])
        if foreign := [row for row, ticket in enumerate(tickets) if ticket.foreign]:
            Z[foreign], Y[foreign] = steps_to(
                run, method, np.array([tickets[k].t for k in foreign])
            )
        return Z, Y

    def tables(self) -> dict[str, Floats]:
        """Its whole state, for a checkpoint."""
        self._refresh()
        return {
            "tickets": np.array([np.hstack(list(vars(ticket).values())) for ticket in self._all()]),
            "counts": np.array([self._updates, self._pairs], float),
            "points": self._points, "round": self._round, "waited": self._waited,
        }  # fmt: skip

    def restore(self, tables: dict[str, Floats]) -> None:
        space = self._search.settings.space
        edges = 5 + np.cumsum([0, space.x0.size, space.n, space.n, space.n])
        if tables["tickets"].size and tables["tickets"].shape[1:] != (edges[-1] + self._m(),):
            raise ValueError("flight.tickets has the wrong shape")
        self._updates, self._pairs = map(int, tables["counts"])
        self._points, self._round, self._waited = (
            tables[k].copy() for k in ("points", "round", "waited")
        )
        for row in tables["tickets"]:
            (state, born, pair, foreign, value), *arrays = np.split(row, edges)
            ticket = Ticket(int(state), int(born), int(pair), bool(foreign), value, *arrays)
            same = self._out.setdefault(ticket.x.tobytes(), []) if state == OUT else None
            (self._stock if state == STOCK else self._told if same is None else same).append(ticket)
