"""The command line. This module imports nothing heavy, so that `--help` is instant."""

import argparse
import re
from collections.abc import Callable
from typing import NoReturn

from .. import __version__
from ..errors import InputError
from .flag_values import (
    count,
    count_or_duration,
    count_or_text,
    distances,
    function,
    holidays,
    name_or_names,
    names,
    number_or_duration,
    penalties,
    rules,
    span,
)

_SOURCES = """\
A SOURCE is a file, a folder, a quoted glob or a Delta table, here or at an address
such as s3://bucket/path; - for standard input; or kafka://host:port/topic. Files may
be CSV, JSON, Parquet, Arrow or Excel, and may be compressed. A topic takes
?start=earliest|latest|TIME&end=never|now|TIME&group=NAME|none, and timestamp=COLUMN
and key=COLUMN to add each message's own to its rows.

On a terminal, events are written for people. Otherwise standard output is JSON
Lines, ending with a summary.

exit status: 0 done, 1 an alarm under --fail-on-drift or --scheduled,
2 bad input or usage, 3 a crash"""

_SINKS = """\
A SINK is a file that ends in .csv, .tsv, .jsonl, .parquet or .arrow; - for JSON Lines
on standard output; or kafka://host:port/topic. Other columns pass through.

"""
_COSTS = ["sqeuclidean", "euclidean", "l1", "cosine"]

#: Options that may be given more than once.
REPEATABLE = ("events", "columns", "ignore", "categories", "unique", "exclude", "text", "prediction")
#: Options of which a file may give a list, or a table, that stands for one value with commas.
JOINED = ("key", "time_column", "min_distance", "max_loss", "unbalanced", "holidays")
#: A flag that also has a --no- form, to override a file of options.
_FLAG = argparse.BooleanOptionalAction


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # A misplaced address may be a webhook's, whose path is a secret, or hold a login.
        message = re.sub(r"(\w+://)(?:[^/\s]*@)?([^/?\s']*)[^\s']*", r"\1\2...", message)
        raise InputError(f"{message} (see {self.prog} --help)")


def build() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="streamot",
        description="Drift monitoring and optimal transport on unbounded streams.",
        epilog="Start with: streamot demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"streamot {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    demo = command("demo", "watch a simulated shop with a daily cycle and two faults; needs no network")
    demo.add_argument("--report", metavar="FILE.html", default="streamot-demo.html", help="default: %(default)s")
    example = "example: streamot fit last-month.csv -o orders.profile --time-column ts --false-alarm-every 30d"
    _fit(command("fit", "learn what is normal, and write it as a profile for monitor", example))
    example = "example: streamot monitor today.csv --reference last-month.csv"
    _monitor(command("monitor", "watch a stream and report when and how it drifts", f"{_SOURCES}\n\n{example}"))
    example = "example: streamot compare canary.parquet stable.parquet --half-life 20000"
    _compare(command("compare", "measure optimal transport between two streams", f"{_SOURCES}\n\n{example}"))
    example = "example: streamot solve pixels.parquet --points 16 -o palette.model"
    _solve(command("solve", "fit a transport model to a stream, or between two tables", f"{_SOURCES}\n\n{example}"))
    example = "example: streamot transform pixels.parquet --model palette.model -o reduced.parquet"
    _transform(command("transform", "write rows as a model maps or matches them", f"{_SINKS}{_SOURCES}\n\n{example}"))
    example = "example: streamot route orders.csv --support depots.csv --weights capacity -o routed.csv"
    _route(command("route", "send each row to one of a few points, under quotas", f"{_SINKS}{_SOURCES}\n\n{example}"))
    example = "example: streamot accept price --checkpoint state"
    accept = command("accept", "declare a change the new normal, in a stopped or a running monitor", example)
    accept.add_argument("column", metavar="COLUMN", nargs="?", help="default: every open incident")
    example = "example: streamot mute price --until 2026-03-01 --checkpoint state"
    mute = command("mute", "raise no alarm about a column for a while", example)
    mute.add_argument("column", metavar="COLUMN", help="it is still watched, and shown in the report")
    until = "a time, a duration such as 2d, or a number of rows; 0 ends a mute"
    mute.add_argument("--until", metavar="WHEN", type=count_or_text, required=True, help=until)
    for each in (accept, mute):
        each.add_argument("--checkpoint", metavar="DIR", required=True, help="the monitor's folder of checkpoints")
        each.add_argument("--key", metavar="KEY", help="only in this key (default: in all)")
    command("compile", "compile the kernels now, as for a container image, so that no run has to")
    inspect = command("inspect", "show what a checkpoint holds")
    inspect.add_argument("checkpoint", metavar="CHECKPOINT", help="a checkpoint file, or a folder of them")
    inspect.add_argument("--history", action="store_true", help="show every checkpoint that the folder keeps")
    inspect.add_argument("--report", metavar="FILE.html", help="write a monitor's report")
    return parser


def actions_of(parser: argparse.ArgumentParser) -> dict[str, list[argparse.Action]]:
    """Each command's arguments, which argparse has no public way to list."""
    [commands] = (each for each in vars(parser)["_actions"] if each.dest == "command")
    return {name: vars(each)["_actions"] for name, each in commands.choices.items()}


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("reference", metavar="REFERENCE", help="a SOURCE of rows from when all was well")
    parser.add_argument("-o", "--output", metavar="PROFILE", required=True, help="the file to write")
    _settings(parser)
    _reading(parser)


def _monitor(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="SOURCE", help="the rows to watch")
    add("--reference", metavar="SOURCE", help="a profile, or rows from when all was well (default: the first rows)")
    add("--labels", metavar="SOURCE", help="late labels, in the columns of --row-id and --target")
    add("--new-reference", action=_FLAG, default=False, help="resume although the reference has changed")
    add("--report", metavar="FILE.html", help="write a report at the end, and every minute until then")
    add("--fail-on-drift", action=_FLAG, default=False, help="exit with status 1 after a new or an open alarm")
    add(
        "--scheduled",
        action=_FLAG,
        default=False,
        help="for cron or Airflow: judge corrected files again, alarm if none is new, exit 1 while in alarm",
    )
    _settings(parser)
    _running(parser)


def _settings(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("settings, which a profile holds").add_argument
    add(
        "--false-alarm-every",
        metavar="N",
        type=count_or_duration,
        default=100_000,
        help="mean rows between alarms when nothing changes (default: 100,000); with --time-column, also 30d or 12h",
    )
    add(
        "--alerts",
        choices=["all", "breaks"],
        default="all",
        help="with breaks, only sudden, gross faults are events; all (default) adds drift from the reference",
    )
    add(
        "--settle-after",
        metavar="N",
        type=count_or_duration,
        help="a change that lasts N rows is its column's new normal; with --time-column, also 14d",
    )
    add(
        "--min-distance",
        metavar="D",
        type=distances,
        default=0.0,
        help="ignore shifts smaller than D standard deviations of the reference; or by column, as in price=0.5,age=1",
    )
    add(
        "--after-drift",
        choices=["keep", "relearn"],
        default="keep",
        help="keep the reference (default), or relearn it from the stream",
    )
    add("--warm-up", metavar="N", type=count, default=1000, help="rows in a learned reference (default: 1,000)")
    add("--key", metavar="COLUMN", type=name_or_names, help="watch each value of this column, or of A,B, separately")
    add("--max-keys", metavar="N", type=count, default=10_000, help="the most keys (default: 10,000)")
    add("--expire-after", metavar="DURATION", help="forget a key that has been silent this long, such as 7d")
    _timing(add, "daily, weekly and monthly cycles are then expected")
    add(
        "--exclude",
        metavar="FROM/TO",
        type=span,
        action="append",
        help="leave these times or rows out of the reference",
    )
    add("--rules", metavar="JSON", type=rules, help="""what must hold, as in '{"price": {"min": 0}}'; or a file""")
    add("--holidays", metavar="DAYS", type=holidays, help="a country such as US or DE-BY, or dates with commas")
    add("--unique", metavar="A,B", type=names, action="extend", help="columns of ids that should not repeat")
    add("--categories", metavar="A,B", type=names, action="extend", help="columns of numbers that are labels")
    add("--prediction", metavar="A,B", type=names, action="extend", help="a model's scores, predicted label or both")
    add("--target", metavar="COLUMN", help="the reference's true labels; alarms then say what they cost the model")
    add("--threshold", metavar="T", type=float, help="a score above this predicts the positive class (default: 0.5)")
    add("--row-id", metavar="COLUMN", help="by which late labels find their rows")
    add(
        "--max-loss", metavar="L", type=distances, help="alarm when accuracy or MAE is worse by L; or as in recall=0.05"
    )
    add("--text-examples", action=_FLAG, default=False, help="let whole texts into events, reports and saved state")
    add("--watch-volume", action=_FLAG, default=False, help="report when the rate of rows leaves its usual course")
    _choosing(add)


def _compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("x", metavar="SOURCE_X", help="the first stream")
    add("y", metavar="SOURCE_Y", help="the second stream, with the same columns")
    add(
        "--standardize",
        action=_FLAG,
        default=False,
        help="take any table, with its columns in standard deviations of x",
    )
    add("--report", metavar="FILE.html", help="write a report at the end, and every minute until then")
    add("--epsilon", metavar="E", type=float, help="the regularisation (default: from the data)")
    add("--cost", choices=_COSTS, default="sqeuclidean", help="between two rows")
    _relaxing(add)
    add(
        "--half-life",
        metavar="N",
        type=number_or_duration,
        help="track changing streams: a row counts half after N more; with --time-column, also 2h",
    )
    _timing(add, "a half-life that is a duration pairs the rows by them")
    add("--fail-on-drift", action=_FLAG, default=False, help="exit with status 1 if the streams parted")
    add(
        "--false-alarm-every",
        metavar="N",
        type=count_or_duration,
        help="send an event when the streams part, and a false one in N rows or 365d (default: 2,500 half-lives)",
    )
    add("--min-distance", metavar="D", type=float, help="and only if they part by D standard deviations of x")
    add("--every", metavar="N", type=count, default=10_000, help="rows between estimates (default: 10,000)")
    add(
        "--method",
        choices=["auto", "sketches", "features"],
        default="auto",
        help="solve between sketches, by SGD on random Fourier features, or by whichever suits (default: auto)",
    )
    add("--no-divergence", action="store_true", help="skip the debiased divergence")
    _choosing(add)
    _running(parser)


def _solve(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="SOURCE", help="the rows to learn from")
    add("other", metavar="TABLE", nargs="?", help="a second finite table: solve exactly between the two")
    add("--support", metavar="POINTS", help="a table of points: fit a potential toward them")
    add("--points", "--n-points", metavar="N", type=count, help="find N points of equal mass that stand for the rows")
    add("-o", "--output", metavar="MODEL", required=True, help="the file to write")
    _pointing(parser, "the masses of the support's points, or of the second table's rows")
    add = parser.add_argument_group("settings").add_argument
    add("--epsilon", metavar="E", type=float, help="the regularisation; 0 needs --support (default: from the data)")
    add("--cost", choices=[*_COSTS, "dot"], help="between a row and a point (default: sqeuclidean)")
    _relaxing(add)
    add("--half-life", metavar="N", type=float, help="track a changing stream: a row counts half after N more")
    add("--step", metavar="C", type=float, help="the paper's step size (default: steps follow the data)")
    add("--method", choices=["auto", "sinkhorn", "sag"], help="between two tables (default: auto)")
    add("--tol", metavar="T", type=float, help="between two tables, the marginal error to reach (default: 0.001)")
    add("--max-passes", metavar="N", type=count, help="between two tables (default: 10,000)")
    add("--every", metavar="N", type=count, default=100_000, help="rows between estimates (default: 100,000)")
    add("--seed", metavar="N", type=count, default=0, help="for random numbers (default: 0)")
    _checkpoints(parser)


def _transform(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="SOURCE", help="the rows to map")
    add(
        "--model", metavar="MODEL", required=True, help="a file from solve or streamot.save, or a folder of checkpoints"
    )
    add("--match", action=_FLAG, default=False, help="add the index of each row's point, in place of mapping the row")
    _writing(add)
    add("--columns", metavar="A,B", type=names, action="extend", help="the coordinates, if the model has no names")
    add("--seed", metavar="N", type=count, default=0, help="for matches that are drawn (default: 0)")
    _checkpoints(parser)


def _route(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="SOURCE", help="the rows to route")
    add("--support", metavar="POINTS", required=True, help="a table of the points, such as depots")
    _writing(add)
    add(
        "--slack", metavar="N", type=float, default=25, help="rows that a point may be ahead of its quota (default: 25)"
    )
    add("--cost", choices=[*_COSTS, "dot"], default="euclidean", help="between a row and a point (default: euclidean)")
    _pointing(parser, "the points' quotas, which may change when a run resumes")
    _checkpoints(parser)


def _writing(add: Callable[..., object]) -> None:
    add("-o", "--output", metavar="SINK", required=True, help="where the rows go")
    add("--index-column", metavar="NAME", default="index", help="for the point's number, from 0 (default: index)")


def _pointing(parser: argparse.ArgumentParser, weights: str) -> None:
    add = parser.add_argument_group("columns").add_argument
    add("--columns", metavar="A,B", type=names, action="extend", help="the coordinates (default: all numbers but ids)")
    add("--ignore", metavar="A,B", type=names, action="extend", help="numbers that are no coordinates")
    add("--weights", metavar="COLUMN", help=f"{weights} (default: equal)")
    add("--row-weights", metavar="COLUMN", help="the weights of the source's rows (default: 1)")


def _relaxing(add: Callable[..., object]) -> None:
    add("--mass", metavar="SHARE", type=float, help="move only this share, such as 0.95, and leave outliers behind")
    add("--unbalanced", metavar="R", type=penalties, help="or let masses change, at R times their KL; or as in 1,inf")


def _timing(add: Callable[..., object], purpose: str) -> None:
    add("--time-column", metavar="NAME", type=name_or_names, help=f"the rows' times, or DATE,TIME: {purpose}")
    add("--time-format", metavar="FORMAT", help="such as '%%d/%%m/%%Y %%H:%%M' (default: detected)")
    add("--time-zone", metavar="ZONE", help="whose clock the rows follow, such as Europe/Berlin")


def _choosing(add: Callable[..., object]) -> None:
    add("--columns", metavar="A,B", type=names, action="extend", help="use only these columns")
    add("--ignore", metavar="A,B", type=names, action="extend", help="leave these out")
    add("--text", metavar="A,B", type=names, action="extend", help="columns of free text, to be read by their topics")
    add("--text-model", metavar="NAME", help="a model on Hugging Face, or a folder (default: a fast one for English)")
    add("--seed", metavar="N", type=count, default=0, help="for random numbers (default: 0)")


def _running(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "--events",
        metavar="SINK",
        action="append",
        default=[],
        help="also write events to a file, a Kafka topic or a webhook",
    )
    add("--silence", metavar="DURATION", help="report a source that sends nothing for this long, such as 10m")
    add("--metrics-port", metavar="PORT", type=int, help="serve Prometheus metrics, and the report at /report")
    add("--metrics-host", metavar="HOST", default="127.0.0.1", help="the address to serve them on (default: loopback)")
    _checkpoints(parser)


def _checkpoints(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("checkpoints").add_argument
    add("--checkpoint", metavar="DIR", help="save progress here, and resume from it")
    add("--checkpoint-rows", metavar="N", type=count, default=1_000_000, help="save every N rows (default: 1,000,000)")
    add("--checkpoint-seconds", metavar="T", type=float, default=30, help="and every T seconds (default: 30)")
    add("--keep-checkpoints", metavar="N", type=count, default=3, help="how many; 0 keeps all (default: 3)")
    _reading(parser)


def _reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE.toml", help="any of these options; flags override it")
    add = parser.add_argument_group("reading").add_argument
    add(
        "--on-error",
        choices=["stop", "skip"],
        help="at a bad row: stop (default), or skip and count (default with --key)",
    )
    add("--follow", action=argparse.BooleanOptionalAction, help="wait for more data (default: only from Kafka)")
    add("--encoding", metavar="NAME", help="of text files, such as cp1251 (default: detected)")
    add(
        "--delimiter",
        metavar="C",
        type=lambda text: "\t" if text in ("tab", "\\t") else text,
        help="of CSV files (default: detected)",
    )
    add("--decimal", metavar="C", help="the decimal mark, . or , (default: detected)")
    add("--header", action=argparse.BooleanOptionalAction, help="whether CSV files have one (default: detected)")
    add("--sheet", metavar="NAME", help="of an Excel workbook (default: the first with a table)")
    add(
        "--accept-gaps",
        action=_FLAG,
        default=False,
        help="go on although unread rows of a topic or a Delta table are gone",
    )

    add = parser.add_argument_group("Kafka").add_argument
    add("--kafka-config", metavar="FILE", help="client properties, for TLS and SASL")
    add("--decoder", metavar="MODULE:NAME", type=function, help="your function from a message's bytes to rows")
    add("--schema-registry", metavar="URL", help="for Avro and JSON Schema in Confluent's framing")
