"""The variant that suits a problem, for `variant="auto"` and for the confirmation."""

MODEL = 40  # the most variables for which a model saves more time than it takes,
MATRIX = 500  # and for which a matrix can be learnt
SURE = "cma"  # the variant that returns to where another has ended,
ROUND = 100  # with up to so many variables


def choose(n: int, popsize: int, separable: bool, noisy: bool, constrained: bool) -> str:
    if n > MATRIX:
        return "sep-cma" if separable or 2 * popsize >= n else "lm-ma"
    if n > MODEL and not noisy:
        return "dd-cma"
    return "cma" if noisy or constrained else "lq-cma"
