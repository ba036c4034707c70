"""The tasks of a permutation test. They are the same for any chunks and any number of workers."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from dtxr.kernels.jit import Array
from dtxr.kernels.statistics import inference
from dtxr.kernels.statistics.inference import Observed, Rule, Tally
from dtxr.kernels.statistics.model import Model
from dtxr.kernels.statistics.neighbours import Neighbours
from dtxr.kernels.statistics.packing import Packed, packed
from dtxr.kernels.statistics.shuffles import RUN, Shuffles
from dtxr.kernels.statistics.statistic import Statistics
from dtxr.kernels.statistics.study import Sample, Study
from dtxr.model.errors import DatasetError
from dtxr.model.progress import Meter
from dtxr.ops.boxes import boxed, gather, lazy, summed, unpack

#: A task has at least this many statistics to compute, and there are at most this many such tasks.
_WORK, _MOST_TASKS = 10**6, 200


class Plan(NamedTuple):
    model: Model
    statistics: Statistics
    sample: Sample
    neighbours: Neighbours
    shuffles: Shuffles
    rule: Rule
    name: str


def tested(values: Any, plan: Plan, *after: da.Array) -> dict[str, da.Array]:
    """From (scan, …). Only the p-values need the shuffles. Nothing starts before the tasks *after*."""
    shape, count = plan.neighbours.shape, plan.shuffles.count
    if not isinstance(values, da.Array):
        values = lazy(values, (max(1, 2**22 // math.prod(shape)), *shape))
    meta = np.empty((0,) * values.ndim, object)
    pack = partial(_packed, starts=[np.cumsum([0, *sizes]).tolist() for sizes in values.chunks])
    chunks = summed(values.map_blocks(pack, chunks=(1,) * values.ndim, meta=meta, token="pack").ravel())
    boxed_plan = gather(partial(_itself, plan), name="design")
    study = gather(_study, chunks, boxed_plan, *after)
    seen = gather(_observed, study, boxed_plan)

    step = RUN * math.ceil(max(_WORK / math.prod(shape), count / _MOST_TASKS) / RUN)
    meter = Meter.of("permutations", count)
    total = gather(partial(_begin, meter), seen)
    for start in range(0, count, step):  # a chain, so that each link knows how many are done
        shuffled = partial(_shuffled, start=start, stop=min(start + step, count))
        total = gather(partial(_added, meter), total, gather(shuffled, study, seen, boxed_plan))

    fitted, p = gather(_fitted, study, seen), gather(_p_values, study, seen, total, boxed_plan)
    types = {"effect": values.dtype, "statistic": values.dtype, "average": values.dtype, "n": np.int32}
    return {name: unpack(fitted, name, shape, dtype) for name, dtype in types.items()} | {
        name: unpack(p, place, shape, float) for place, name in enumerate(("p", "p_corrected"))
    }


def _itself(plan: Plan) -> Plan:
    return plan


def _packed(chunk: Array, starts: list[list[int]], block_id: Any = None) -> Array:
    return boxed([packed(chunk, tuple(own[i] for own, i in zip(starts, block_id, strict=True)))], chunk.ndim)


def _study(chunks: list[Packed], plan: Plan, *_: Any) -> Study:
    link = plan.rule.scoring is not None
    return Study.of(chunks, plan.model, plan.statistics, plan.sample, plan.neighbours, link)


def _observed(study: Study, plan: Plan) -> Observed:
    seen = inference.observed(study)
    if np.isnan(seen.heights).all():
        raise DatasetError(
            f"{plan.name} can be tested nowhere: it is the same in all scans, or too few of each group have "
            f"it in the same place (at most {study.counts.max()} of all {len(plan.sample.rows)} scans do). "
            "Check that they share their grid or positions, or lower min_share=."
        )
    return seen


def _begin(meter: Callable[[int], None], seen: Observed) -> Tally:
    meter(0)
    return Tally(np.zeros(len(seen.heights), np.int64), np.empty(0))


def _shuffled(study: Study, seen: Observed, plan: Plan, start: int, stop: int) -> Tally:
    return inference.tally(study, seen, plan.shuffles, plan.rule, start, stop)


def _added(meter: Callable[[int], None], total: Tally, more: Tally) -> Tally:
    total = total.joined(more)
    meter(len(total.maxima))
    return total


def _fitted(study: Study, seen: Observed) -> dict[str, Array]:
    effect = np.where(np.isnan(seen.statistic), np.nan, study.effect)
    maps = {"effect": effect, "statistic": seen.statistic, "average": study.average}
    return {name: study.spread(values) for name, values in maps.items()} | {"n": study.counts}


def _p_values(study: Study, seen: Observed, total: Tally, plan: Plan) -> list[Array]:
    return [study.spread(p) for p in inference.p_values(study, seen, total, plan.rule)]
