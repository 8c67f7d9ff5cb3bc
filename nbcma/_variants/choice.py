"""The variant that suits a problem, for `variant="auto"`."""

MODEL = 40  # the most variables for which a model saves more time than it takes,
MATRIX = 500  # and for which a matrix can be learnt
SURE = "cma"  # the variant that returns to where another has ended,
ROUND = 100  # with up to so many variables


def choose(n: int, popsize: int, separable: bool, plain: bool) -> str:
    """A plain problem has neither noise nor constraints."""
    if n > MATRIX:
        return "sep-cma" if separable or 2 * popsize >= n else "lm-ma"
    if n > MODEL:
        return "dd-cma"
    return "lq-cma" if plain else "cma"
