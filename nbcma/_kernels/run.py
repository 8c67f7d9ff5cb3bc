"""The state of one run, put together from its parts."""

from .._native.structure import Structure, Table, structure
from .batch import Batch
from .bounds import Box
from .categories import Categories
from .distribution import Distribution
from .integers import Margin
from .noise import Noise
from .penalty import Penalty
from .single import Single
from .stopping import Record
from .tally import Tally
from .weights import Rates


@structure
class Run(Structure):
    """The variant's own state follows this one in memory: see `tail_of`."""

    dist: Distribution
    batch: Batch
    single: Single
    rates: Rates
    record: Record
    tally: Tally
    box: Box
    margin: Margin
    categories: Categories
    penalty: Penalty
    noise: Noise

    needed: int  # evaluations that the budget must allow for the next batch
    halted: int  # whether a stop test has reported or a limit is met
    pause: int  # the compiled loop returns at this nit
    traced: Table  # generations for the history, until Python takes them
    trace_size: int
    trace_stride: int

    # Addresses of the kernels that this run composes, in the order of a generation; 0 for none.
    on_ask: int
    on_sample: int
    on_repeat: int
    on_place: int
    on_draw: int
    on_choose: int
    on_constrain: int
    on_tell: int
    on_count: int
    on_model: int
    on_penalize: int
    on_compare: int
    on_discrete: int
    on_demote: int
    on_centre: int
    on_update: int
    on_learn: int
    on_refactor: int
    on_limit: int
    on_margin: int
    on_trace: int
    on_describe: int
