"""Constrained problems with published optima: Hock and Schittkowski (1981) and CEC 2006.

Each is (objective, x0, bounds, inequalities g(x) <= 0, equalities h(x) = 0, optimum).
"""

import numpy as np


def g04_constraints(x):
    u = 85.334407 + 0.0056858 * x[1] * x[4] + 0.0006262 * x[0] * x[3] - 0.0022053 * x[2] * x[4]
    v = 80.51249 + 0.0071317 * x[1] * x[4] + 0.0029955 * x[0] * x[1] + 0.0021813 * x[2] ** 2
    w = 9.300961 + 0.0047026 * x[2] * x[4] + 0.0012547 * x[0] * x[2] + 0.0019085 * x[2] * x[3]
    return [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]


def g07(x):
    squares = [1, 4, 1, 2, 5, 7, 2, 1] @ (x[2:] - [10, 5, 3, 1, 0, 11, 10, 7]) ** 2
    return x[0] ** 2 + x[1] ** 2 + x[0] * x[1] - 14 * x[0] - 16 * x[1] + squares + 45


def g07_constraints(x):
    a, b, c, d, e, f, g, h, i, j = x
    return [
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]


def g09(x):
    a, b, c, d, e, f, g = x
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def g09_constraints(x):
    a, b, c, d, e, f, g = x
    return [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def g10_constraints(x):
    a, b, c, d, e, f, g, h = x
    return [
        0.0025 * (d + f) - 1,
        0.0025 * (e + g - d) - 1,
        0.01 * (h - e) - 1,
        833.33252 * d + 100 * a - a * f - 83333.333,
        1250 * (e - d) + b * d - b * g,
        1250000 + c * e - c * h - 2500 * e,
    ]


PROBLEMS = {
    "hs6": (
        lambda x: (1 - x[0]) ** 2,
        [-1.2, 1],
        None,
        None,
        lambda x: 10 * (x[1] - x[0] ** 2),
        0.0,
    ),
    "hs7": (
        lambda x: np.log(1 + x[0] ** 2) - x[1],
        [2, 2],
        None,
        None,
        lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4,
        -np.sqrt(3),
    ),
    "hs14": (
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        [2, 2],
        None,
        lambda x: x[0] ** 2 / 4 + x[1] ** 2 - 1,
        lambda x: x[0] - 2 * x[1] + 1,
        9 - 2.875 * np.sqrt(7),
    ),
    "hs39": (
        lambda x: -x[0],
        [2, 2, 2, 2],
        None,
        None,
        lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2],
        -1.0,
    ),
    "hs71": (
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        [(1, 5)],
        lambda x: 25 - x.prod(),
        lambda x: x @ x - 40,
        17.0140173,
    ),
    "g04": (
        lambda x: 5.3578547 * x[2] ** 2 + 0.8356891 * x[0] * x[4] + 37.293239 * x[0] - 40792.141,
        [90, 39, 36, 36, 36],
        [(78, 102), (33, 45)] + [(27, 45)] * 3,
        g04_constraints,
        None,
        -30665.53867,
    ),
    "g06": (
        lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3,
        [20.1, 5.84],
        [(13, 100), (0, 100)],
        lambda x: [
            100 - (x[0] - 5) ** 2 - (x[1] - 5) ** 2,
            (x[0] - 6) ** 2 + (x[1] - 5) ** 2 - 82.81,
        ],
        None,
        -6961.81388,
    ),
    "g07": (g07, [0] * 10, [(-10, 10)], g07_constraints, None, 24.3062091),
    "g09": (g09, [0] * 7, [(-10, 10)], g09_constraints, None, 680.630057),
    "g10": (
        lambda x: x[:3].sum(),
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        [(100, 1e4)] + [(1e3, 1e4)] * 2 + [(10, 1e3)] * 5,
        g10_constraints,
        None,
        7049.24802,
    ),
    "g11": (
        lambda x: x[0] ** 2 + (x[1] - 1) ** 2,
        [0, 0],
        [(-1, 1)],
        None,
        lambda x: x[1] - x[0] ** 2,
        0.75,
    ),
}


def arguments(name):
    """The keywords of `minimize` for a problem, and its optimum."""
    fun, x0, bounds, g, h, optimum = PROBLEMS[name]
    constraints = [{"type": "ineq", "fun": lambda x: -np.asarray(g(x))}] if g else []
    constraints += [{"type": "eq", "fun": h}] if h else []
    return {"fun": fun, "x0": x0, "bounds": bounds, "constraints": constraints}, optimum
