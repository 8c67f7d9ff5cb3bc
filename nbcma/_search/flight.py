"""Points in flight: any number are handed out, and their values come late, out of order or never.

Every value counts at once. The distribution is updated after each `popsize` of them. A point that
was drawn before the last update is traced back to a step from the present mean and shortened
(Hansen 2011). It keeps its negative weight: without that an ellipsoid costs a quarter more.

Traced steps all lean towards the old mean, which makes some variants diverge. Those take a late
point with the z that it was drawn from (Glasmachers 2013): a little slower, but without that bias.
"""

from dataclasses import dataclass
from math import inf, nan
from typing import Any

import numpy as np

from .._kernels.distribution import longest_step
from .._kernels.noise import reevaluations
from .._kernels.run import Run
from .._native.jit import Floats
from .._variants import Method
from .injection import check_point, steps_to
from .mapping import to_search
from .probing import Probed
from .search import Search

# Updates that a point may lag behind. Older ones pull the mean back and make a run fail. With over
# two generations in flight even this is too much, and it is one less.
_OLDEST = 2
_KEPT = 1_000_000  # numbers held for points that may never be told, but a thousand points at least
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


def _traced(run: Run, method: Method[Any], T: Floats) -> tuple[Floats, Floats]:
    """`steps_to` for many of the run's own points at once, as the workers wait meanwhile."""
    dist, n = run.dist, run.dist.n
    with np.errstate(all="ignore"):
        Y = (T - dist.mean[:n]) / (dist.sigma * dist.D[:n])
        Z = np.array([method.whiten(run, y) for y in Y])  # a matrix would wake BLAS's threads
        lengths = np.linalg.norm(Z, axis=1, keepdims=True)
        factors = np.minimum(1.0, longest_step(n) / lengths)
        return np.where(lengths < inf, factors * Z, 0.0), np.where(lengths < inf, factors * Y, 0.0)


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
        """What was drawn before a restart or a widening says nothing about the run after it."""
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

    def tell(self, X: Floats, values: Floats | list[float]) -> None:
        """Take the values of any points. After an error nothing has changed."""
        search, constraints = self._search, self._search.settings.constraints
        for i, x in enumerate(X):
            if x.tobytes() not in self._out:
                check_point(search.settings.space, x, f"X[{i}]")
        G = constraints(X) if constraints and len(X) else np.zeros((len(X), 0))
        for x, value, g in zip(X, values, G, strict=True):
            self._take(x, value, g)

    def _take(self, x: Floats, value: float, g: Floats) -> None:
        search = self._search
        run, batch = search.run, search.run.batch
        self._refresh()
        required = self._required()
        batch.X[0], batch.values[0], batch.start, batch.end = x, value, 0, 1
        if g.size:
            run.penalty.G[0] = g
        value = float(search.count().values[0])
        self._waited += 1
        if len(required) and (slots := np.flatnonzero((required == x).all(axis=1))).size:
            if (slots := slots[np.isnan(self._round[slots, 0])]).size:
                self._round[slots[0]] = value, *g
            if not np.isnan(self._round[:, 0]).any():
                self._points = self._points[:0]
                search.answer(Probed(self._round[:, 0], self._round[:, 1:]))
                self._refresh()
        else:
            self._keep(x, value, g)
        # The final mean stays final, and `maxiter` holds, whatever comes after them.
        while search.sampling and not (search.stop and search.settings.ends) and self._learn():
            self._refresh()
        search.decide()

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
        if ticket.born >= self._updates - oldest and not self._search.log.name:
            self._told.append(ticket)

    def _learn(self) -> bool:
        """Update the distribution if there are points enough."""
        search, run = self._search, self._search.run
        batch, lam = run.batch, run.batch.lam
        if len(self._told) < lam or len(points := [t for t in self._told if t.pair >= 0]) < lam:
            return False
        repeats = {-ticket.pair: ticket for ticket in self._told if ticket.pair < 0}
        chosen = sorted(points[:lam], key=lambda ticket: ticket.pair not in repeats)
        again = [repeats[t.pair] for t in chosen[: reevaluations(lam)] if t.pair in repeats]
        for row, ticket in enumerate(chosen + again):
            batch.X[row], batch.values[row] = ticket.x, ticket.value
            if ticket.g.size:
                run.penalty.G[row] = ticket.g
        self._place(chosen)
        batch.start, batch.end = 0, lam + len(again)
        self._told, self._stock, self._updates = points[lam:], [], self._updates + 1
        search.learn()
        return True

    def _place(self, tickets: list[Ticket]) -> None:
        """Put z and y under the present distribution into the batch."""
        run, method = self._search.run, self._search.method
        batch, n, lam = run.batch, run.dist.n, len(tickets)
        Z, Y = np.array([t.z for t in tickets]), np.array([t.y for t in tickets])
        late = [row for row, t in enumerate(tickets) if t.born != self._updates and not t.foreign]
        if late and lam <= method.traces_late:
            Z[late], Y[late] = _traced(run, method, np.array([tickets[row].t for row in late]))
        elif late and run.dist.U.size:
            Y[late] = np.einsum("ij,jk->ik", Z[late], run.dist.U[:n, :n])
        for row, ticket in enumerate(tickets):
            if ticket.foreign:
                Z[row], Y[row] = steps_to(run, method, ticket.t)
        batch.Z[:lam, :n], batch.Y[:lam, :n] = Z, Y
        batch.injected[:lam] = [ticket.foreign for ticket in tickets]

    def tables(self) -> dict[str, Floats]:
        """Its whole state, for a checkpoint."""
        self._refresh()
        tickets = [*self._stock, *(t for same in self._out.values() for t in same), *self._told]
        return {
            "tickets": np.array([np.hstack(list(vars(ticket).values())) for ticket in tickets]),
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
