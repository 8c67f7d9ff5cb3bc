"""Slow transcriptions of each update, with explicit matrices and the papers' symbols.

Each class learns from points sorted best first. Where a paper has the symmetric root of a
covariance, these use its Cholesky factor, as the package does.
"""

import numpy as np
from numpy import exp, eye, log, outer, sqrt
from numpy.linalg import cholesky, inv, norm
from scipy.linalg import expm
from scipy.stats import norm as normal


def scatter(w, Y):
    return sum(wi * outer(y, y) for wi, y in zip(w, Y, strict=True))


def whitened(Sigma, change):
    root = inv(cholesky(Sigma))
    return root @ change @ root.T


class Chapter:
    """Hansen and Auger 2014, Tables 1 and 2. The factor L follows C every `gap` generations."""

    c_m = 1.0

    def __init__(self, m, sigma, lam, gap=1):
        self.m, self.sigma, self.n, self.gap, self.k = np.array(m), sigma, len(m), gap, 0
        self.C, self.L = eye(self.n), eye(self.n)
        self.p_sigma, self.p_c = np.zeros((2, self.n))
        self.constants(lam)

    def constants(self, lam):
        n, self.lam = self.n, lam
        self.raw = log((lam + 1) / 2) - log(np.arange(1, lam + 1))
        self.w = np.where(np.arange(lam) < lam // 2, self.raw, 0) / self.raw[: lam // 2].sum()
        self.w_cov = self.w
        mu = self.mu = 1 / (self.w @ self.w)
        self.chi = sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        self.c_sigma = (mu + 2) / (n + mu + 5)
        self.d_sigma = 1 + self.c_sigma + 2 * max(0, sqrt((mu - 1) / (n + 1)) - 1)
        self.c_c = (4 + mu / n) / (n + 4 + 2 * mu / n)
        alpha = min(2, lam / 3)
        self.c_1 = alpha / ((n + 1.3) ** 2 + mu)
        self.c_mu = min(1 - self.c_1, alpha * (mu - 2 + 1 / mu) / ((n + 2) ** 2 + alpha * mu / 2))

    @property
    def cov(self):
        return self.sigma**2 * self.L @ self.L.T

    def path(self, p, c, step):
        return (1 - c) * p + self.c_m * sqrt(c * (2 - c) * self.mu) * step

    def h_sigma(self):
        length = self.p_sigma @ self.p_sigma / (1 - (1 - self.c_sigma) ** (2 * self.k))
        return float(length < (2 + 4 / (self.n + 1)) * self.n)

    def paths(self, Y):
        self.k += 1
        self.Z = Y @ inv(self.L).T
        self.p_sigma = self.path(self.p_sigma, self.c_sigma, self.w @ self.Z)
        self.h = self.h_sigma()
        self.p_c = self.path(self.p_c, self.c_c, self.h * self.w @ Y)

    def ratio(self, expected=1):
        return exp(min(1, self.c_sigma / self.d_sigma * (norm(self.p_sigma) / self.chi - expected)))

    def tell(self, X):
        Y = (X - self.m) / self.sigma
        self.paths(Y)
        self.m = self.m + self.c_m * self.sigma * (self.w @ Y + self.momentum())
        w = np.where(self.w_cov < 0, self.w_cov * self.n / (self.Z**2).sum(axis=1), self.w_cov)
        kept = 1 - self.c_1 + (1 - self.h) * self.c_1 * self.c_c * (2 - self.c_c)
        self.C = (kept - self.c_mu * self.w_cov.sum()) * self.C
        self.C = self.C + self.c_1 * outer(self.p_c, self.p_c) + self.c_mu * scatter(w, Y)
        self.sigma *= self.ratio()
        if self.k % self.gap == 0:
            self.L = cholesky(self.C)

    def momentum(self):
        return 0


class Active(Chapter):
    def constants(self, lam):
        super().constants(lam)
        n, mu = self.n, self.mu
        self.c_1 = min(1, lam / 6) * 2 / ((n + 1.3) ** 2 + mu)
        self.c_mu = min(1 - self.c_1, 2 * (0.25 + mu + 1 / mu - 2) / ((n + 2) ** 2 + mu))
        self.c_sigma = min(0.5, (mu + 2) / (n + mu + 3))
        kappa = max(1, 3 * (1 - 2 ** (-n / 9)))
        self.d_sigma = 1 + self.c_sigma + 2 * max(0, kappa * sqrt((mu - 1) / (n + 1)) - 1)
        third = (1 - self.c_1 - self.c_mu) / (n * self.c_mu)
        self.w_cov = self.negative(self.c_1, self.c_mu, third)

    def negative(self, c_1, c_mu, third=np.inf):
        bad = np.minimum(self.raw, 0)
        size = min(1 + c_1 / c_mu, 1 + 2 * bad.sum() ** 2 / (bad @ bad) / (self.mu + 2), third)
        return self.w - size * bad / bad.sum()


class Tuned(Chapter):
    """Table 2, or today's rates, with any of its symbols given."""

    def __init__(self, m, sigma, lam, gap, active, **given):
        self.active, self.given = active, given
        super().__init__(m, sigma, lam, gap)

    def constants(self, lam):
        super().constants(lam)
        n, given, active = self.n, self.given, self.active
        w = self.w[: lam // 2]
        if given.get("mu", len(w)) != len(w):
            w = log(given["mu"] + 0.5) - log(np.arange(1, given["mu"] + 1))
        w = np.array(given.get("weights", w))
        self.w = self.w_cov = np.r_[w / w.sum(), np.zeros(lam - len(w))]
        mu = self.mu = 1 / (self.w @ self.w)
        c_sigma = min(0.5, (mu + 2) / (n + mu + 3)) if active else (mu + 2) / (n + mu + 5)
        self.c_sigma = given.get("c_sigma", c_sigma)
        kappa = max(1, 3 * (1 - 2 ** (-n / 9))) if active else 1
        excess = max(0, kappa * sqrt(max(0, mu - 1) / (n + 1)) - 1)
        self.d_sigma = given.get("d_sigma", 1 + self.c_sigma + 2 * excess)
        self.c_c = given.get("c_c", (4 + mu / n) / (n + 4 + 2 * mu / n))
        alpha = min(2, lam / 3)
        self.c_1 = given.get("c_1", min(1 - given.get("c_mu", 0), alpha / ((n + 1.3) ** 2 + mu)))
        if active:
            c_mu = 2 * (mu - 1.75 + 1 / mu) / ((n + 2) ** 2 + mu)
        else:
            c_mu = alpha * (mu - 2 + 1 / mu) / ((n + 2) ** 2 + alpha * mu / 2)
        self.c_mu = given.get("c_mu", min(1 - self.c_1, c_mu))
        if active and self.c_mu and len(w) < lam:
            self.raw[: len(w)] = 0
            third = (1 - self.c_1 - self.c_mu) / (n * self.c_mu)
            self.w_cov = Active.negative(self, self.c_1, self.c_mu, third)


class Map(Chapter):
    """Hamano et al. 2024, Algorithm 1, with both paths fed c_m times the step."""

    def __init__(self, m, sigma, lam, r):
        super().__init__(m, sigma, lam)
        self.r, self.c_m = r, 1 / (1 + self.c_1 / (self.c_mu * r))

    def h_sigma(self):
        return 1.0

    def momentum(self):
        return self.c_1 / (self.r * self.c_mu) * self.p_c


class Lra(Chapter):
    """Nomura 2025, Algorithm 2."""

    def __init__(self, m, sigma, lam, fixed=(None, None)):
        super().__init__(m, sigma, lam)
        self.fixed, self.eta = fixed, [rate or 1.0 for rate in fixed]
        self.E, self.V = [0, 0], [0, 0]

    def tell(self, X):
        m, Sigma, old = self.m, self.cov, self.eta[0]
        super().tell(X)
        d_m, d_Sigma = self.m - m, self.cov - Sigma
        local = inv(cholesky(Sigma)) @ d_m, whitened(Sigma, d_Sigma).ravel() / sqrt(2)
        for i, (delta, beta) in enumerate(zip(local, (0.1, 0.03), strict=True)):
            E = self.E[i] = (1 - beta) * self.E[i] + beta * delta
            V = self.V[i] = (1 - beta) * self.V[i] + beta * delta @ delta
            snr, eta = (E @ E - beta / (2 - beta) * V) / (V - E @ E), self.eta[i]
            eta *= exp(min(0.1 * eta, beta) * np.clip(snr / (1.4 * eta) - 1, -1, 1))
            self.eta[i] = self.fixed[i] or min(eta, 1)
        self.m, Sigma = m + self.eta[0] * d_m, Sigma + self.eta[1] * d_Sigma
        self.sigma = np.linalg.det(Sigma) ** (1 / (2 * self.n))
        self.C = Sigma / self.sigma**2
        self.L = cholesky(self.C)
        self.sigma *= old / self.eta[0]


class Psa(Chapter):
    """Nishida and Akimoto 2018."""

    def __init__(self, m, sigma, lam):
        super().__init__(m, sigma, lam)
        self.least = self.real = lam
        self.g_sigma = self.g_c = self.g_theta = self.p = self.P = 0

    def h_sigma(self):
        self.g_sigma = (1 - self.c_sigma) ** 2 * self.g_sigma + self.c_sigma * (2 - self.c_sigma)
        return float(norm(self.p_sigma) < (1.4 + 2 / (self.n + 1)) * self.chi * sqrt(self.g_sigma))

    def optimal_step(self):
        c = -self.w @ normal.ppf((np.arange(1, self.lam + 1) - 0.375) / (self.lam + 0.25))
        return c * self.mu / (self.n - 1 + c * c * self.mu)

    def tell(self, X):
        n, Sigma, Y = self.n, self.cov, (X - self.m) / self.sigma
        c_1, c_mu, c_c, beta = self.c_1, self.c_mu, self.c_c, 0.4
        self.paths(Y)
        g = self.g_c = (1 - c_c) ** 2 * self.g_c + self.h * c_c * (2 - c_c)
        self.m = self.m + self.sigma * self.w @ Y
        self.C = (
            self.C
            + c_1 * (outer(self.p_c, self.p_c) - g * self.C)
            + c_mu * (scatter(self.w, Y) - self.C)
        )
        self.L = cholesky(self.C)
        self.sigma *= self.ratio(sqrt(self.g_sigma))
        A = 4 * self.g_sigma * (n / self.chi**2 - 1) * (self.c_sigma / self.d_sigma) ** 2
        K = (
            n
            * (n + 1)
            * (c_mu**2 / self.mu + c_c * (2 - c_c) * c_1 * c_mu * self.mu * sum(self.w**3))
        )
        K += c_1**2 * (g**2 * n**2 + (1 - 2 * g + 2 * g**2) * n)
        rho = sqrt(beta * (2 - beta) / (n / self.mu + (n * A + (1 + 2 * A) * K) / 2))
        self.p = (1 - beta) * self.p + rho * self.w @ self.Z
        self.P = (1 - beta) * self.P + rho * whitened(Sigma, self.cov - Sigma)
        self.g_theta = (1 - beta) ** 2 * self.g_theta + beta * (2 - beta)
        length = self.p @ self.p + norm(self.P) ** 2 / 2
        self.real = max(self.least, self.real * exp(beta * (self.g_theta - length / 1.4)))
        before = self.optimal_step()
        self.constants(round(self.real))
        self.sigma *= self.optimal_step() / before


class Xnes:
    """Nomura 2025, Algorithm 1, with the change whitened by σB."""

    def __init__(self, m, sigma, lam, adaptive=False):
        self.m, self.sigma, self.B, self.adaptive = np.array(m), sigma, eye(len(m)), adaptive
        raw = np.maximum(0, log(lam / 2 + 1) - log(np.arange(1, lam + 1)))
        self.w = raw / raw.sum() - 1 / lam
        self.eta = self.least = min(1, 0.6 * (3 + log(len(m))) / len(m) ** 1.5)
        self.p = self.gamma = 0

    @property
    def cov(self):
        return self.sigma**2 * self.B @ self.B.T

    def tell(self, X):
        d, eta, Sigma, root = len(self.m), self.eta, self.cov, inv(self.sigma * self.B)
        Z = (X - self.m) @ root.T
        G_M = scatter(self.w, Z) - self.w.sum() * eye(d)
        G_sigma = np.trace(G_M) / d
        self.m = self.m + self.sigma * self.B @ (self.w @ Z)
        self.sigma *= exp(eta / 2 * G_sigma)
        self.B = self.B @ expm(eta / 2 * (G_M - G_sigma * eye(d)))
        if self.adaptive:
            mu = 1 / (self.w @ self.w)
            expected = (eta**2 / 2 * (1 + 4 * eta**2 / (d * mu)) * (d * d + d - 2) + eta**2) / mu
            self.p = 0.8 * self.p + sqrt(0.36 / expected) * root @ (self.cov - Sigma) @ root.T
            self.gamma = 0.64 * self.gamma + 0.36
            length = np.trace(self.p @ self.p) / 2
            self.eta = max(self.least, exp(min(0, log(eta) + 0.2 * (length / 1.3 - self.gamma))))


class Nes:
    """Akimoto et al. 2010, eqs. 17 and 18."""

    def __init__(self, m, sigma, lam, eta):
        self.m, self.A, self.w, self.eta = (
            np.array(m),
            sigma * eye(len(m)),
            Chapter(m, sigma, lam).w,
            eta,
        )

    @property
    def cov(self):
        return self.A @ self.A.T

    def tell(self, X):
        Y = scatter(self.w, (X - self.m) @ inv(self.A).T)
        self.m = self.m + self.eta * self.w @ (X - self.m)
        self.A = self.A + self.eta * self.A @ (
            np.tril(Y) - np.diag(np.diag(Y)) / 2 - eye(len(Y)) / 2
        )


class RankMu:
    """Akimoto et al. 2010, eqs. 27, 28 and remark 3; Hamano et al. 2024, eqs. 25 and 26."""

    def __init__(self, m, sigma, lam, eta, baseline=False, prior=None):
        self.m, self.cov, self.w = np.array(m), sigma**2 * eye(len(m)), Chapter(m, sigma, lam).w
        self.eta, self.baseline, self.prior = eta, baseline, prior

    def tell(self, X):
        Y, C = X - self.m, self.cov
        d_m = self.w @ Y
        d_C = scatter(self.w - 1 / len(X), Y) if self.baseline else scatter(self.w, Y) - C
        if self.prior:
            delta, gamma, Psi, nu = self.prior
            d_m = d_m - gamma * (self.m - delta)
            d_C = d_C + gamma * outer(self.m - delta, self.m - delta) + Psi - (nu + len(C) + 2) * C
        self.m, self.cov = self.m + self.eta * d_m, C + self.eta * d_C


class Bayesian:
    """Benhamou et al. 2019, Algorithms 1 to 3."""

    def __init__(self, m, sigma, lam, strategy, memory):
        self.m, self.n, self.strategy, self.memory = np.array(m), len(m), strategy, memory
        self.kappa, self.nu, self.Psi = 1, lam + len(m) + 1, lam * sigma**2 * eye(len(m))
        self.f_min, self.retrial = np.inf, 0

    @property
    def cov(self):
        return self.Psi / (self.nu - self.n - 1)

    def tell(self, X, f):
        k, n, Sigma = len(X), self.n, self.cov
        L = cholesky(Sigma)
        density = exp(-(((X - self.m) @ inv(L).T) ** 2).sum(axis=1) / 2)
        w = density / density.sum()
        down = np.sort(w)[::-1]
        mu = down @ X - (w @ X - self.m) if self.strategy == 1 else X[0]
        bar = scatter(down, X - down @ X) - (scatter(w, X - w @ X) - Sigma)
        values, vectors = np.linalg.eigh(whitened(Sigma, bar))
        bar = L @ vectors @ np.diag(np.maximum(values, 0.05)) @ vectors.T @ L.T
        self.Psi = (
            self.Psi + k * bar + self.kappa * k / (self.kappa + k) * outer(mu - self.m, mu - self.m)
        )
        self.m = (self.kappa * self.m + k * mu) / (self.kappa + k)
        self.kappa, self.nu = self.kappa + k, self.nu + k
        cov = self.cov
        if self.memory < np.inf:
            self.kappa, self.nu = min(self.kappa, k / 6), min(self.nu, self.memory * k + n + 1)
        if f <= self.f_min:
            self.f_min, self.saved, self.retrial = f, (X[0], Sigma), 0
        else:
            self.retrial += 1
            if self.retrial == 20:
                self.m, cov = self.saved
            levels = (6, 1), (20, 1.5), (30, 0.9), (40, 0.7), (50, 0.5)
            cov = cov * next(factor for end, factor in levels if self.retrial < end)
        self.Psi = cov * (self.nu - n - 1)


class Separable(Active):
    def __init__(self, m, sigma, lam):
        super().__init__(m, sigma, lam)
        n, mu, self.D = self.n, self.mu, np.ones(self.n)
        self.c_1 = 1 / (n + 2 * sqrt(n) + mu / n)
        self.c_mu = min(1 - self.c_1, (mu + 1 / mu - 1.75) / (n + 4 * sqrt(n) + mu / 2))
        self.c_c = (1 + 1 / n + mu / n) / (sqrt(n) + 1 / n + 2 * mu / n)
        self.w_cov = self.negative(self.c_1, self.c_mu)

    @property
    def cov(self):
        return np.diag((self.sigma * self.D) ** 2)

    def tell(self, X):
        self.paths((X - self.m) / (self.sigma * self.D))
        self.m = self.w @ X
        self.sigma *= self.ratio()
        change = self.c_1 * (self.p_c**2 - 1) + self.c_mu * self.w_cov @ (self.Z**2 - 1)
        self.D = self.D * exp(log(2) / 2 * change)


class Decoding(Active):
    """Akimoto and Hansen 2020, with the path for D kept in the coordinates of z."""

    def __init__(self, m, sigma, lam, gap):
        super().__init__(m, sigma, lam, gap)
        self.D, self.p_d, self.beta = np.ones(self.n), 0, 1.0

    @property
    def cov(self):
        return super().cov * outer(self.D, self.D)

    def tell(self, X):
        m, mu = self.m, self.mu
        super().tell(m + (X - m) / self.D)
        self.m = self.w @ X
        c_1 = 1 / (5 + 2 * self.n + mu / 2)
        c_mu = min(1 - c_1, (mu + 1 / mu - 13 / 7) * c_1)
        self.p_d = self.path(self.p_d, sqrt(mu * c_1) / 2, self.h * self.w @ self.Z)
        change = c_1 * (self.p_d**2 - 1) + c_mu * self.negative(c_1, c_mu) @ (self.Z**2 - 1)
        self.D = self.D * exp(change / (2 * self.beta))


class LimitedMemory(Chapter):
    """Loshchilov, Glasmachers and Beyer 2019."""

    def __init__(self, m, sigma, lam):
        super().__init__(m, sigma, lam)
        self.v = np.zeros((4 + int(3 * log(self.n)), self.n))

    def tell(self, X):
        n, z_w = self.n, self.w @ (X - self.m) @ inv(self.L).T / self.sigma
        self.m, self.k, c_sigma = self.w @ X, self.k + 1, 2 * self.lam / n
        self.p_sigma = self.path(self.p_sigma, c_sigma, z_w)
        self.sigma *= exp(c_sigma / 2 * (self.p_sigma @ self.p_sigma / n - 1))
        self.L = eye(n)
        for j in range(len(self.v)):
            v = self.v[j] = self.path(self.v[j], self.lam / (4**j * n), z_w)
            if j < self.k:
                c = 1 / (1.5**j * n)
                self.L = ((1 - c) * eye(n) + c * outer(v, v)) @ self.L


class Noisy(Active):
    """The default variant under noise, by docs/architecture.md. It takes a whole batch."""

    def __init__(self, m, sigma, lam):
        super().__init__(m, sigma, lam)
        self.sigma0, self.least, self.real = sigma, lam, lam
        self.same = self.other = self.count = self.rises = 0
        self.height, self.lowest, self.average = None, np.inf, self.m
        self.widest = 1

    def listen(self, first, second, k):
        """Returns the points' order, the share of noise, and what the values' level says."""
        both = np.sort(np.r_[first, second])
        a, b, lam = both.searchsorted(first), both.searchsorted(second), self.lam
        self.same += 0.2 * (np.maximum(abs(a - b) - 1, 0)[:k].mean() / lam - self.same)
        self.other += 0.2 * (abs(a - np.roll(a, -1)).mean() / lam - self.other)
        share = self.same / (self.other + 1e-9)
        low, median, high = both[[lam // 2, lam, -1 - lam // 2]]
        if self.height is None:
            self.height = self.mark = self.centre = high
        before, self.centre = self.centre, (low + 2 * median + high) / 4
        self.height += lam / (lam + 40) * (self.centre - self.height)
        self.lowest = min(self.lowest, self.height)
        if self.height < self.mark - (high - low):
            self.mark, self.count = self.height, self.count // 2
        room = self.height - self.lowest < 0.5 * min(1, share) * (high - low)
        return a + b, share, room, self.centre < before

    def tell_all(self, X, values):
        lam, k = self.lam, len(X) - self.lam
        keys, share, room, fell = self.listen(values[:lam], np.r_[values[lam:], values[k:lam]], k)
        self.count = self.count + lam if share > 0.02 else 0
        self.average = self.average + min(1, 2 * lam / max(self.count, 1)) * (self.m - self.average)
        # Points with equal sums of ranks share their weights.
        ties = np.sort(keys)[:, None] == np.sort(keys)
        self.w, self.w_cov = (ties @ w / ties.sum(axis=1) for w in (self.w, self.w_cov))
        self.mu = 1 / (self.w @ self.w)
        self.tell(X[keys.argsort()])
        rises = room and share > 0.5 + 0.1 * log(lam / self.least) and self.widest < 1e4
        grows = share > 0.02 and not fell and not (rises and self.widest > 4)
        most = 32 * (4 + int(3 * log(self.n)))
        self.real = np.clip(self.real * exp(0.4 if grows else -0.1), self.least, most)
        self.constants(int(self.real + 0.5))
        if self.widest > 0.1:
            self.sigma *= min(sqrt(self.lam / lam), max(1, 1 / self.widest))
        self.sigma *= 1 + rises * 2 / (self.n + 10)
        self.widest, self.rises = sqrt(self.cov.diagonal().max()) / self.sigma0, self.rises + rises
