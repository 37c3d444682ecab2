"""Drift monitoring, and fitting and applying solvers, on Spark. Workers need streamot installed."""

import copy
import json
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import TaskContext
from pyspark.sql import DataFrame, functions, types
from pyspark.sql.pandas.types import to_arrow_schema

from streamot.compare.model import ContinuousOT
from streamot.drift.watching.routing import key_texts
from streamot.errors import InputError, check_number
from streamot.monitors.keyed import KeyedMonitor
from streamot.monitors.single import DriftMonitor
from streamot.pipeline.applying import Transforming
from streamot.pipeline.coordinates import is_id
from streamot.solvers.merging import merge
from streamot.solvers.semidiscrete.solver import SemiDiscreteOT
from streamot.storage.checkpoint import from_bytes, to_bytes
from streamot.storage.model import core_of
from streamot.tables.columns import listing
from streamot.tables.rows import concatenate, from_ipc, to_ipc, to_table
from streamot.tables.values import match_names, missing_column

from .keyed_step import KeyedStep
from .spark_columns import Flattening, column_named, without_vectors

_FIELDS = {
    "event": types.StringType(),
    "row": types.LongType(),
    "onset": types.LongType(),
    "distance": types.DoubleType(),
    "columns": types.ArrayType(types.StringType()),
    "changes": types.ArrayType(types.StringType()),
    "time": types.StringType(),
    "count": types.LongType(),
}
#: Fields that give way to a key of the same name.
_OPTIONAL_FIELDS = {
    "severity": types.StringType(),
    "where": types.MapType(types.StringType(), types.StringType()),
    "cost": types.DoubleType(),
    "still_open": types.BooleanType(),
    "examples": types.ArrayType(types.StringType()),
}
_KEY, _ORDER, _SIDE, _DRAW = "_streamot_key", "_streamot_order", "_streamot_side", "_streamot_draw"
#: The driver's sample has this many rows for each point, within these bounds on its rows and on its values.
_WARM_ROWS_A_POINT, _FEWEST_WARM_ROWS, _MOST_WARM_VALUES = 10, 1024, 2**25
#: The driver goes over it until χ² is under this. What is left is local, and every shard mends it quickly.
_WARM_CHI2, _MOST_WARM_PASSES = 0.2, 10


def drift_events(
    stream: DataFrame,
    key: str | Sequence[str],
    order_by: str,
    monitor: DriftMonitor | KeyedMonitor,
    lateness: float = 0,
) -> DataFrame:
    """Monitor each key of a streaming DataFrame, with its state in Spark's state store.

    Parameters
    ----------
    stream
        The rows.
    key
        A column, or a list of columns. It is not monitored.
    order_by
        The column in whose order the rows are taken: a timestamp, a date, or a number such as Kafka's offset. It is not
        monitored.
    monitor
        Holds the settings and the reference, if any. It must be the same after a restart.
    lateness
        A row waits until its key has a row that is this much newer, in seconds or in the units of `order_by`, so that
        rows which are late by less are still taken in order. Later ones are taken when they come.

    Returns
    -------
    DataFrame
        A streaming DataFrame with one row for each event. Write it in append mode.

    Examples
    --------
    Here `spark` is a SparkSession.

    >>> import numpy as np, streamot
    >>> monitor = streamot.DriftMonitor({"price": np.random.default_rng(0).normal(40, 4, 3000)}, seed=0)
    >>> orders = spark.readStream.format("rate").load().selectExpr("value % 3 AS shop", "timestamp", "rand() AS price")
    >>> events = drift_events(orders, "shop", "timestamp", monitor)
    >>> events.isStreaming, events.columns[:3]
    (True, ['shop', 'event', 'row'])
    """
    check_number("lateness", lateness)
    keys = [key] if isinstance(key, str) else list(key)
    for name in (*keys, order_by):
        if name not in stream.columns:
            raise missing_column(name, stream.columns)
    if taken := [name for name in keys if name in _FIELDS]:
        raise InputError("events have a field of this name; rename the key", column=taken[0])
    own = list(map(str, core_of(monitor).shared.config.apart)) if isinstance(monitor, KeyedMonitor) else keys
    if match_names(own, keys) != list(range(len(keys))):
        raise InputError(f"the monitor's key is {listing(own)}, but the stream's is {listing(keys)}")
    kind, order = stream.schema[order_by].dataType, column_named(order_by)
    if timed := isinstance(kind, types.TimestampType | types.TimestampNTZType | types.DateType):
        order = functions.unix_micros(order.cast("timestamp"))
    elif lateness and not isinstance(kind, types.NumericType):
        raise InputError(f"lateness needs times or numbers, not {kind.simpleString()}; cast it first", column=order_by)
    keyed = KeyedStep(monitor, (*keys, order_by, _ORDER), keys)
    flat = Flattening.of(stream, keyed.wall_clock)
    fields = [types.StructField(name, kind) for name, kind in (_FIELDS | _OPTIONAL_FIELDS).items() if name not in keys]
    schema = types.StructType([*(types.StructField(name, stream.schema[name].dataType) for name in keys), *fields])
    copies = [column_named(name).alias(alias) for name, alias in zip(keys, _aliases(keys), strict=True)]
    grouped = stream.select(*flat.columns(stream), order.alias(_ORDER), *copies).groupBy(*_aliases(keys))
    step = partial(_step, keyed, flat, keys, lateness * (1e6 if timed else 1))
    timeout = "ProcessingTimeTimeout" if keyed.silence else "NoTimeout"
    return grouped.applyInPandasWithState(step, schema, "monitor binary, waiting binary", "append", timeout)


def _aliases(keys: list[str]) -> list[str]:
    return [f"{_KEY}{place or ''}" for place in range(len(keys))]


def _step(
    keyed: KeyedStep, flat: Flattening, names: list[str], lateness: float, key: Any, frames: Any, state: Any
) -> Iterator[Any]:
    import pandas

    stored, waiting = state.get if state.exists else (None, None)
    tables = [flat.with_zones(from_ipc(bytes(waiting)))] if waiting else []
    tables += [flat.restored(to_table(frame.drop(columns=_aliases(names)))) for frame in frames if len(frame)]
    events, waiting = list[dict[str, Any]](), None
    if tables:
        rows = concatenate(tables).sort_by(_ORDER)
        [text] = key_texts(rows[:1], names).to_pylist() if len(rows) else [""]
        if lateness and not state.hasTimedOut and (newest := pc.max(rows[_ORDER]).as_py()) is not None:
            held = pc.greater(rows[_ORDER].cast(pa.float64(), safe=False), float(newest) - lateness).fill_null(False)
            rows, waiting = rows.filter(pc.invert(held)), to_ipc(rows.filter(held))
        stored, events = keyed.advance(text, stored and bytes(stored), rows)
    if state.hasTimedOut:
        state.remove()
    else:
        state.update((stored, waiting))
        if keyed.silence:
            state.setTimeoutDuration(math.ceil(1000 * keyed.silence))
    if events:
        for event in events:
            event.update(zip(names, key, strict=True), columns=[str(column) for column in event.get("columns", [])])
            event["time"] = str(event["time"]) if "time" in event else None
            if "examples" in event and "examples" not in names:
                event["examples"] = [json.dumps(each) for each in event["examples"]]
        yield pandas.DataFrame(
            {field: [event.get(field) for event in events] for field in (*names, *_FIELDS, *_OPTIONAL_FIELDS)},
            dtype=object,
        )


def fit(
    solver: SemiDiscreteOT | ContinuousOT,
    x: DataFrame,
    y: DataFrame | None = None,
    shards: int | None = None,
    rounds: int = 3,
) -> SemiDiscreteOT | ContinuousOT:
    """Fit a solver to one or two DataFrames, on many workers.

    The driver makes a start on a sample. Each round then takes four times the rows of the one before, deals them out at
    random to tasks that start from the last round's result, and merges what they learn.

    Parameters
    ----------
    solver
        Holds the settings. It is left unchanged.
    x, y
        The rows; `y` only for a `ContinuousOT`. They are read once in each round, so cache a costly frame.
    shards
        The number of tasks in a round. By default, Spark's parallelism.
    rounds
        The number of rounds.

    Returns
    -------
    SemiDiscreteOT or ContinuousOT
        A new, fitted solver.

    Examples
    --------
    Here `spark` is a SparkSession.

    >>> import streamot
    >>> rows = spark.range(20_000).selectExpr("id / 20000 AS x")
    >>> solver = fit(streamot.SemiDiscreteOT([[0.0], [1.0]], weights=[1, 3], epsilon=0), rows, rounds=1)
    >>> solver.match_many([[0.2], [0.3]])
    array([0, 1])
    """
    check_number("rounds", rounds, 1, whole=True)
    if not isinstance(solver, SemiDiscreteOT if y is None else ContinuousOT):
        raise InputError("fit takes a SemiDiscreteOT and one DataFrame, or a ContinuousOT and two")
    shards = shards or x.sparkSession.sparkContext.defaultParallelism
    rows = without_vectors(x).withColumn(_SIDE, functions.lit(0))
    rows = rows if y is None else rows.unionByName(without_vectors(y).withColumn(_SIDE, functions.lit(1)))
    merged: Any = solver.clone()
    rows = rows.withColumn(_DRAW, functions.rand(core_of(merged).config.seed or 0))
    if y is None:
        _warm_up(merged, rows.orderBy(_DRAW).drop(_SIDE, _DRAW))
    elif merged.epsilon is None or merged.standardize:
        # All shards must share one ε, and one scale for the columns.
        samples = (rows.where(rows[_SIDE] == side).orderBy(_DRAW).limit(4096).drop(_SIDE, _DRAW) for side in (0, 1))
        merged.learn_many(*(sample.toArrow() for sample in samples))
        embedding, merged = core_of(merged).current().state.embedding, solver.clone({"epsilon": merged.epsilon_})
        core_of(merged).state.embedding = embedding
    edges = np.cumsum([0, *4.0 ** np.arange(rounds)])
    for low, high in zip(edges[:-1] / edges[-1], edges[1:] / edges[-1], strict=True):
        chosen = rows.where((rows[_DRAW] >= float(low)) & (rows[_DRAW] < float(high)))
        dealt = chosen.repartition(shards, _DRAW).sortWithinPartitions(_DRAW).drop(_DRAW)
        start = merged.clone()
        core_of(start).restore(core_of(merged).branch_state(shards))
        results = dealt.mapInArrow(partial(_learn, start), "solver binary").collect()
        merged = merge([merged, *(from_bytes(bytes(row.solver), cost=solver.cost) for row in results)])
    return merged


def _warm_up(solver: SemiDiscreteOT, shuffled: DataFrame) -> None:
    """Carrying mass across a clustered support takes many steps in turn, which shards cannot share among them.

    Those steps need few distinct rows, so the driver takes them on a sample. That sample counts in no estimate.
    """
    core = core_of(solver)
    count, width = core.config.support.shape
    sample = shuffled.limit(
        min(max(_WARM_ROWS_A_POINT * count, _FEWEST_WARM_ROWS), _MOST_WARM_VALUES // width)
    ).toArrow()
    for turn in range(_MOST_WARM_PASSES):
        solver.learn_many(sample.take(np.random.default_rng(turn).permutation(len(sample))))
        if (core.measure().chi2 or 0) < _WARM_CHI2:
            break
    core.restore(core.branch_state(1))


def _learn(start: Any, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    solver = copy.deepcopy(start)
    for batch in batches:
        points, second = batch.drop_columns(_SIDE), pc.equal(batch[_SIDE], 1)
        if isinstance(solver, ContinuousOT):
            solver.learn_many(points.filter(pc.invert(second)), points.filter(second))
        else:
            solver.learn_many(points)
    if isinstance(solver, ContinuousOT):
        solver.flush()
    yield pa.record_batch({"solver": [to_bytes(solver)]})


def transform(
    frame: DataFrame, model: Any, match: bool = False, index_column: str = "index", seed: int = 0
) -> DataFrame:
    """Apply a model's map to a DataFrame.

    A row's point is in the columns that the model learned from. If those had no names, it is in all numeric columns
    except ids.

    Parameters
    ----------
    frame
        The rows, which may be streaming.
    model
        A solver or a `Solution`.
    match
        Leave each row as it is, and add the index of its point.
    index_column
        The name of the column for that index.
    seed
        Seeds the matches that are drawn at random.

    Returns
    -------
    DataFrame
        The rows, each with its point replaced by its image, or with its index.

    Examples
    --------
    Here `spark` is a SparkSession.

    >>> import streamot
    >>> solution = streamot.solve_discrete({"x": [0.0, 1.0]}, {"x": [11.0, 10.0]}, epsilon=0.01)
    >>> transform(spark.createDataFrame([[0.0], [1.0]], ["x"]), solution, match=True).collect()
    [Row(x=0.0, index=1), Row(x=1.0, index=0)]
    """
    transforming, frame = Transforming(model, match, index_column), without_vectors(frame)
    if transforming.coordinates.names is None:
        numbers = (each for each in frame.schema if isinstance(each.dataType, types.NumericType | types.ArrayType))
        transforming.coordinates.names = [each.name for each in numbers if not is_id(each.name)]
    places, fields = (
        transforming.coordinates.places(pa.table(dict.fromkeys(frame.columns, pa.nulls(0)))),
        [*frame.schema],
    )
    for place in () if match else places:
        fields[place] = types.StructField(
            fields[place].name, _image_type(fields[place].dataType, transforming.has_labels)
        )
    schema = types.StructType(fields + [types.StructField(index_column, types.LongType())] * match)
    return frame.mapInArrow(partial(_transformed, transforming, seed, to_arrow_schema(schema)), schema)


def _image_type(kind: Any, has_labels: bool) -> Any:
    if isinstance(kind, types.ArrayType):
        return types.ArrayType(types.DoubleType())
    return types.StringType() if has_labels and not isinstance(kind, types.NumericType) else types.DoubleType()


def _transformed(
    transforming: Transforming, seed: int, schema: pa.Schema, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    # Each partition draws from a stretch of its own of the random numbers.
    first = (context.partitionId() if (context := TaskContext.get()) else 0) << 40
    for batch in filter(len, batches):
        yield from transforming(pa.table(batch), seed, first).cast(schema).to_batches()
        first += len(batch)
